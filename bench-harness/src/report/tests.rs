use std::fs;
use std::path::Path;

use clap::Parser;

use super::*;

fn measurement(contender: &str, rig: &str, cpu: f64) -> Measurement {
    let latency = Percentiles {
        p50: cpu / 4.0,
        p90: cpu / 2.0,
        p99: cpu,
        p99_9: cpu * 3.0,
        max: cpu * 9.0,
    };
    Measurement {
        contender: contender.into(),
        version: "1.0".into(),
        rig: rig.into(),
        scenario: "1 stream to 100 receivers, frames of 8 packets".into(),
        repeats: 3,
        delivery: Delivery {
            offered: 288_000,
            delivered: 288_000,
            ..Delivery::default()
        },
        cpu_ns_per_replica: Some(Spread {
            median: cpu,
            min: cpu * 0.95,
            max: cpu * 1.08,
        }),
        packets_per_second: Some(96_000.0),
        frame_latency_us: Some(latency),
        loss_free_packets_per_second: Some((1e9 / cpu).round()),
        ..Measurement::default()
    }
}

fn report_of(sections: Vec<Vec<Measurement>>) -> Report {
    let sections = sections.into_iter().map(|measurements| Section {
        title: "Cost".into(),
        method: "Each relay in turn.".into(),
        measurements,
    });
    Report {
        sections: sections.collect(),
        ..Report::new()
    }
}

fn comparison() -> Report {
    report_of(vec![vec![
        measurement("mcrelay io_uring", "link", 1200.0),
        measurement("peer", "link", 5200.0),
    ]])
}

/// A report with `text` in every place that holds text.
fn report_saying(text: &str) -> Report {
    let mut row = measurement(text, text, 1200.0);
    (row.label, row.version, row.scenario) = (text.into(), text.into(), text.into());
    row.harness_limited = Some(text.into());
    row.extras = Vec::from_iter((0..9).map(|n| Figure {
        name: format!("{text}{n}"),
        value: 1e9,
        unit: text.into(),
    }));
    let mut report = report_of(vec![vec![row]]);
    (report.sections[0].title, report.sections[0].method) = (text.into(), text.into());
    (report.command, report.date, report.host.cpu) = (text.into(), text.into(), text.into());
    (report.notes, report.missing_peers) = (vec![text.into()], vec![text.into()]);
    report.targets = vec![TargetRow {
        measure: text.into(),
        target: text.into(),
        result: text.into(),
        met: Some(false),
    }];
    report
}

fn rerender(saved: &Path, flag: &str, output: &Path) -> Result<(), String> {
    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        rerender: Rerender,
    }
    let command = Command::parse_from([Path::new("report"), saved, Path::new(flag), output]);
    command.rerender.run().map_err(|error| format!("{error:#}"))
}

#[test]
fn numbers_keep_three_digits_and_group_thousands() {
    let written = [0.0, 0.0126, 9.996, 12.34, 999.6, -1_234_567.0].map(text::number);
    assert_eq!(
        written,
        ["0", "0.013", "10.0", "12.3", "1,000", "-1,234,567"]
    );
}

#[test]
fn table_omits_what_was_not_measured() {
    let shown = terminal::render(&comparison());
    for present in ["1,200", "1,140–1,296", "288,000", "Frame"] {
        assert!(shown.contains(present), "{present} is not in\n{shown}");
    }
    for absent in ["Case", "Worker", "Packet", "Clocks", "FAULTS", "Targets"] {
        assert!(!shown.contains(absent), "{absent} is in\n{shown}");
    }
}

#[test]
fn faults_and_harness_limits_show_in_every_form() {
    let mut report = comparison();
    let row = &mut report.sections[0].measurements[1];
    (row.delivery.lost, row.delivery.leaked) = (2880, 2);
    row.harness_limited = Some("the sink fell behind".into());
    for shown in [terminal::render(&report), html::render(&report).unwrap()] {
        let faults = "FAULTS (link, peer): 2,880 lost (1.00 %), 2 delivered without a grant";
        assert!(shown.contains(faults));
        assert!(shown.contains("HARNESS-LIMITED (link, peer): the sink fell behind"));
        assert!(shown.contains("≥ 192,308"));
    }
    let svg = plot::headline(&report).unwrap();
    assert!(svg.contains("5,200 ns *†") && svg.contains("* The harness was the bottleneck"));
}

#[test]
fn table_fits_120_columns_whatever_the_names() {
    for text in ["long name ".repeat(30), "x".repeat(300), "x".repeat(12)] {
        for line in terminal::render(&report_saying(&text)).lines() {
            assert!(line.chars().count() <= 120, "{line}");
        }
    }
}

#[test]
fn text_stays_text() {
    let report = report_saying("<img src=x>\u{1b}[2J");
    let svg = plot::headline(&report).unwrap();
    for markup in [&html::render(&report).unwrap(), &svg] {
        assert!(markup.contains("&lt;img") && !markup.contains("<img"));
    }
    assert!(!svg.contains('\u{1b}') && !terminal::render(&report).contains('\u{1b}'));
}

#[test]
fn page_holds_its_plots_and_refers_to_nothing_else() {
    let page = html::render(&comparison()).unwrap();
    assert_eq!(page.matches("<svg").count(), 3);
    for reference in ["src=", "href=", "url(", "@import", "<script"] {
        assert!(!page.contains(reference), "{reference}");
    }
}

#[test]
fn headline_is_the_first_broadest_comparison() {
    let pair = |cpu| vec![measurement("a", "link", cpu), measurement("b", "link", cpu)];
    let alone = vec![measurement("a", "link", 111.0); 3];
    let svg = plot::headline(&report_of(vec![alone, pair(222.0), pair(333.0)])).unwrap();
    assert!(svg.contains("222 ns"));
    assert!(plot::headline(&report_of(vec![vec![Measurement::default()]])).is_err());
}

#[test]
fn any_figure_can_be_plotted() {
    for cpu in [0.0, -5.0, 1e-300, 1e300, f64::NAN, f64::INFINITY] {
        let report = report_of(vec![vec![measurement("a", "link", cpu)]]);
        assert_eq!(plot::of_section(&report.sections[0]).unwrap().len(), 3);
    }
}

#[test]
fn saved_report_renders_again_and_is_never_overwritten() {
    let directory = tempfile::tempdir().unwrap();
    let [saved, page, lost] = ["r.json", "r.html", "no/r.svg"].map(|f| directory.path().join(f));
    let report = comparison();
    let outputs = Outputs {
        json: Some(saved.clone()),
        html: Some(lost.clone()),
        svg: None,
    };
    assert!(outputs.check().is_err() && !saved.exists());
    assert!(outputs.publish(&report).is_err());

    rerender(&saved, "--html", &page).unwrap();
    assert_eq!(
        fs::read_to_string(&page).unwrap(),
        html::render(&report).unwrap()
    );
    assert!(
        rerender(&saved, "--svg", &saved)
            .unwrap_err()
            .contains("named twice")
    );
    assert!(
        rerender(&page, "--svg", &lost)
            .unwrap_err()
            .contains("line 1")
    );
    fs::write(&saved, vec![b' '; 5 << 20]).unwrap();
    assert!(
        rerender(&saved, "--html", &page)
            .unwrap_err()
            .contains("larger than")
    );
}
