use clap::Parser;
use fastrand::Rng;
use mcrelay::config::Arbitration;
use mcrelay::direct::floor::Ask;

use super::chart::Chart;
use super::figures::name;
use super::nodes::Nodes;
use super::observer::{Access, Observer, SETTLE_WITHIN, Stance, Tally, Unsettled};
use super::scenario::{Layout, Scenario};
use super::world::Run;
use super::{APPROACHES, Args, SECOND, on_all_cores, seconds};

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: Args,
}

fn args(flags: &str) -> Args {
    Command::parse_from(["simulate"].into_iter().chain(flags.split_whitespace())).args
}

fn play(scenario: &Scenario, approach: Arbitration, seed: u64) -> anyhow::Result<Tally> {
    let run = Run {
        scenario,
        approach,
        seed,
    };
    run.play(None)
}

/// A few crowded, lossy seconds. Small groups are the most frequent, since they cost the least.
fn rough(base: &Scenario, seed: u64) -> Scenario {
    let mut rng = Rng::with_seed(!seed);
    let most = *rng.choice(&[3, 4, 5, 6, 8, 12, 30]).unwrap();
    let nodes = rng.usize(2..=most);
    let mut one_of = |values: &[f64]| *rng.choice(values).unwrap();
    Scenario {
        nodes,
        seconds: one_of(&[1.0, 2.0, 3.0, 6.0]),
        size: one_of(&[100.0, 400.0, 900.0]),
        speed: one_of(&[0.0, 100.0]),
        loss: one_of(&[0.0, 10.0, 30.0, 60.0, 100.0]),
        delay: one_of(&[0.1, 2.0, 10.0]),
        jitter: one_of(&[0.0, 3.0, 20.0]),
        requests: one_of(&[60.0, 120.0, 240.0]),
        hold: one_of(&[1.0, 3.0, 20.0]),
        overriding: one_of(&[0.0, 50.0]),
        emergency: one_of(&[0.0, 20.0]),
        waiting: one_of(&[50.0, 100.0]),
        anyway: one_of(&[0.0, 0.0, 20.0]),
        max_transmitters: *rng.choice(&[1, 1, 2, 3]).unwrap(),
        layout: *rng.choice(&[Layout::Square, Layout::Line]).unwrap(),
        partitions: rng.usize(..3),
        deaths: rng.usize(..nodes.min(3)),
        priorities: rng.u16(1..5),
        ..base.clone()
    }
}

/// The command that makes the same run.
fn command(scenario: &Scenario, approach: Arbitration, seed: u64) -> String {
    let mut command = format!("--runs 1 --seed {seed} --approaches {}", name(approach));
    for (key, value) in serde_json::json!(scenario).as_object().unwrap() {
        command += &format!(" --{} {value}", key.replace('_', "-"));
    }
    format!("mcrelay-bench simulate {}", command.replace('"', ""))
}

#[test]
fn ten_thousand_rough_runs_settle() {
    let base = args("").scenario;
    let runs = on_all_cores(10_000, |index| {
        let (seed, approach) = (index as u64, APPROACHES[index % 3]);
        let scenario = rough(&base, seed);
        let tally = play(&scenario, approach, seed).and_then(|tally| match tally.failure {
            Some(what) => anyhow::bail!("{what}"),
            None => Ok(tally),
        });
        let again = |error| format!("{error}: {}", command(&scenario, approach, seed));
        (approach, scenario.nodes, tally.map_err(again))
    });
    let failures = Vec::from_iter(runs.iter().filter_map(|run| run.2.clone().err()));
    let shown = failures[..failures.len().min(20)].join("\n");
    assert!(failures.is_empty(), "{} failed:\n{shown}", failures.len());

    // Silence would settle too, and so would runs in which nothing ever went wrong.
    for approach in APPROACHES {
        let runs = || runs.iter().filter(|run| run.0 == approach);
        assert!((2..=30).all(|nodes| runs().any(|run| run.1 == nodes)));
        let tallies = || runs().flat_map(|run| &run.2);
        let transmitting = tallies().filter(|t| t.transmitters_at_end > 0).count();
        let troubled = tallies().filter(|t| t.settled_after > 0).count();
        let slowest = seconds(tallies().map(|t| t.settled_after).max().unwrap());
        println!(
            "{approach:?}: {transmitting} end with a transmitter, {troubled} began the calm \
             unsettled, the slowest took {slowest} s"
        );
        assert!(transmitting > 2000 && troubled > 1000);
    }
}

/// Each node hears only its neighbours. Calls need not merge here, so those faults are let pass.
#[test]
fn neighbours_on_a_chain_keep_to_the_limit() {
    let chain = "--layout line --nodes 6 --size 1000 --ending stay --seconds 6 --requests 60";
    let scenario = args(&format!("{chain} --hold 20 --loss 20 --partitions 1")).scenario;
    for approach in APPROACHES {
        let tallies = on_all_cores(70, |seed| play(&scenario, approach, seed as u64).unwrap());
        for (seed, tally) in tallies.iter().enumerate() {
            let of_calls =
                |what| matches!(what, Unsettled::TwoIdleCalls | Unsettled::OutsideTheCall);
            let again = command(&scenario, approach, seed as u64);
            assert!(tally.failure.is_none_or(of_calls), "{tally:?}: {again}");
        }
        assert!(tallies.iter().any(|tally| tally.transmitters_at_end > 1));
    }
}

#[test]
fn a_seed_decides_the_whole_run() {
    let scenario = args("--seconds 20 --requests 60 --loss 20 --size 600 --speed 30").scenario;
    let requests = APPROACHES.map(|approach| {
        let [first, again, other] = [7, 7, 8].map(|seed| play(&scenario, approach, seed).unwrap());
        assert_eq!(first, again);
        assert_ne!(first, other);
        assert!(first.bytes > 28 * first.messages);
        first.requests
    });
    assert_eq!(requests, [requests[0]; 3]);
}

#[test]
fn nodes_that_hear_nothing_transmit_over_the_limit() {
    let scenario = args("--nodes 3 --seconds 20 --requests 600 --hold 3600 --loss 100").scenario;
    for approach in APPROACHES {
        let tally = play(&scenario, approach, 1).unwrap();
        assert!(tally.over_limit > 15 * SECOND, "{approach:?}: {tally:?}");
        assert_eq!((tally.failure, tally.transmitters_at_end), (None, 1));
    }
}

const TRANSMITS: Stance = Stance {
    transmits: true,
    ..LISTENS
};
const LISTENS: Stance = Stance {
    call: Some(1),
    arbitrates: false,
    transmits: false,
};

/// Three nodes, of which the outer two do not hear each other.
fn chain() -> [Nodes; 3] {
    [&[1][..], &[0, 2], &[1]].map(|heard| heard.iter().copied().collect())
}

#[test]
fn the_observer_finds_each_kind_of_fault() {
    let arbitrates = Stance {
        arbitrates: true,
        ..LISTENS
    };
    let elsewhere = Stance {
        call: Some(2),
        ..LISTENS
    };
    let verdict = |stances: [Stance; 2], anyway| {
        let mut observer = Observer::new(3, 1, 0);
        let ask = Ask {
            waits: true,
            anyway,
            ..Ask::default()
        };
        observer.wants(0, Some(ask), &chain(), 0);
        observer.changed(0, stances[0], &chain(), 0);
        observer.changed(1, stances[1], &chain(), 0);
        observer.changed(2, LISTENS, &chain(), 0);
        observer.finish(&chain(), SETTLE_WITHIN + 1).failure
    };
    for (stances, fault) in [
        ([TRANSMITS, TRANSMITS], Unsettled::OverTheLimit),
        ([arbitrates, arbitrates], Unsettled::TwoArbitrators),
        ([TRANSMITS, elsewhere], Unsettled::OutsideTheCall),
        ([TRANSMITS, Stance::default()], Unsettled::OutsideTheCall),
        ([LISTENS, arbitrates], Unsettled::NobodyTransmits),
    ] {
        assert_eq!(verdict(stances, false), Some(fault));
    }
    assert_eq!(verdict([TRANSMITS, arbitrates], false), None);
    assert_eq!(verdict([TRANSMITS, TRANSMITS], true), None);

    for (after, fault) in [(15, None), (16, Some(Unsettled::TwoIdleCalls))] {
        let mut observer = Observer::new(3, 1, 0);
        observer.changed(0, LISTENS, &chain(), 0);
        observer.changed(1, elsewhere, &chain(), 0);
        assert_eq!(observer.finish(&chain(), after * SECOND).failure, fault);
    }
}

#[test]
fn hidden_transmitters_overlap_but_are_not_over_the_limit() {
    let mut observer = Observer::new(3, 1, 100);
    for (node, asks, granted) in [(0, 0, 10), (2, 15, 20), (1, 30, 70)] {
        observer.wants(node, Some(Ask::default()), &chain(), asks);
        observer.changed(node, TRANSMITS, &chain(), granted);
    }
    let tally = observer.finish(&chain(), 100);
    assert_eq!((tally.overlap, tally.over_limit), (80, 30));
    let accesses = [(10, true), (5, true), (40, false)];
    let accesses = accesses.map(|(took, had_room)| Access { took, had_room });
    assert_eq!(tally.accesses, accesses);
}

#[test]
fn a_chart_is_bounded_and_its_text_stays_text() {
    let mut chart = Chart::new(2, 5);
    for at in 0..1012 {
        chart.event(at, 1, "<b>&");
    }
    let svg = chart.svg("<script>");
    assert_eq!(svg.matches("&lt;b&gt;&amp;").count(), 1000);
    assert!(svg.contains(">7 more rows are left out") && !svg.contains("<script>"));
}

#[test]
fn the_command_saves_figures_and_a_chart() {
    let directory = tempfile::tempdir().unwrap();
    let [json, svg] = ["a.json", "a.svg"].map(|name| directory.path().join(name));
    let mut command = args("--nodes 3 --runs 2 --seconds 30 --requests 20");
    (command.json, command.svg) = (Some(json.clone()), Some(svg.clone()));
    assert_eq!(command.run().unwrap(), std::process::ExitCode::SUCCESS);
    let json: serde_json::Value = serde_json::from_slice(&std::fs::read(json).unwrap()).unwrap();
    for (index, approach) in ["single", "self", "seconds"].into_iter().enumerate() {
        let figures = &json["approaches"][index];
        assert_eq!(figures["approach"], approach);
        assert!(figures["access_ms"]["p99"].as_f64().unwrap() > 0.0);
    }
    let svg = std::fs::read_to_string(svg).unwrap();
    assert!(svg.contains(">TransmissionRequest<"));
}

#[test]
fn settings_past_their_limits_are_refused_by_name() {
    for (flags, cause) in [
        ("--nodes 129", "--nodes is 129"),
        ("--nodes 3 --deaths 3", "--deaths is 3"),
        ("--loss NaN", "--loss is NaN"),
        ("--delay -1", "--delay is -1"),
        ("--runs 0", "--runs is 0"),
        ("--runs 10000 --seconds 3600", "--runs times --seconds"),
        ("--runs 1000 --requests 6000", "12000000 requests"),
        ("--approaches self,self", "names self twice"),
        ("--json /", "cannot write /"),
    ] {
        let error = args(flags).run().unwrap_err().to_string();
        assert!(error.contains(cause), "{flags}: {error}");
    }
}
