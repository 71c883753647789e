//! The ladder, with the default timings and a report from each receiver every second.

use super::*;

fn stage(policy: &str, receivers: &[&str]) -> Stage {
    let rung = |kbps| json!({"width": kbps, "height": 360, "frame_rate": 15, "kbps": kbps});
    let ladder = [2000, 1000, 300].map(rung);
    let settings = json!({"ladder": ladder, "adapt_to": policy, "step_up_max_wait_ms": 70_000});
    Stage::new(settings, receivers)
}

impl Stage {
    /// Reports until an update begins, for at most `limit` seconds, and lets all give `response`.
    /// Returns the seconds from the first report to the last.
    fn step(&mut self, losses: &[(&str, f32)], limit: u32, response: UpdateResult) -> Option<u32> {
        let seconds = (0..=limit).find(|_| {
            for (from, loss) in losses {
                self.act(|machine, scene| machine.report(scene, &id(from), *loss));
            }
            self.wait(1000);
            self.machine.pending.is_some()
        })?;
        self.respond("cam", response).unwrap();
        self.wait(1100);
        Some(seconds)
    }

    fn at_loss(&mut self, loss: f32, limit: u32) -> Option<(u32, u32)> {
        Some((self.step(&[("a", loss)], limit, Success)?, self.kbps()?))
    }
}

#[test]
fn it_steps_one_rung_at_a_time_and_rests_between_the_thresholds() {
    let mut stage = stage("majority", &["a"]);
    assert_eq!(stage.at_loss(0.0, 100), None);
    assert_eq!(stage.at_loss(0.2, 100), Some((3, 1000)));
    assert_eq!(stage.at_loss(0.03, 100), None);
    assert_eq!(stage.at_loss(0.2, 100), Some((3, 300)));
    assert_eq!(stage.at_loss(0.2, 100), None);
    assert_eq!(stage.at_loss(0.0, 100), Some((15, 1000)));
    assert_eq!(stage.at_loss(0.0, 100), Some((15, 2000)));
}

#[test]
fn bursts_and_reports_far_apart_are_not_sustained_loss() {
    let mut stage = stage("worst", &["a"]);
    for _ in 0..5 {
        assert_eq!(stage.at_loss(0.9, 2), None);
        assert_eq!(stage.at_loss(0.0, 0), None);
        assert_eq!(stage.at_loss(0.9, 0), None);
        stage.wait(15_000);
    }
}

#[test]
fn a_failed_step_up_doubles_the_wait_until_one_holds() {
    let mut stage = stage("majority", &["a"]);
    for wait in [15, 30, 60, 70, 70] {
        assert_eq!(stage.at_loss(0.2, 100), Some((3, 1000)));
        assert_eq!(stage.at_loss(0.0, 100), Some((wait, 2000)));
    }
    assert_eq!(stage.at_loss(0.0, 15), None);
    assert_eq!(stage.at_loss(0.2, 100), Some((3, 1000)));
    assert_eq!(stage.step(&[("a", 0.0)], 100, Failure), Some(15));
    assert_eq!(stage.at_loss(0.0, 100), Some((30, 2000)));
}

#[test]
fn one_bad_receiver_moves_the_group_only_if_the_policy_says_so() {
    let (bad, good) = (0.5, 0.0);
    for (policy, losses, steps) in [
        ("majority", &[("a", bad), ("b", good)][..], false),
        ("majority", &[("a", bad)], false),
        ("majority", &[("a", bad), ("cam", bad)], false),
        ("majority", &[("a", bad), ("b", bad), ("c", good)], true),
        ("worst", &[("a", bad), ("b", good), ("c", good)], true),
    ] {
        let stepped = stage(policy, &["a", "b", "c"]).step(losses, 30, Success);
        assert_eq!(stepped.is_some(), steps, "{policy} {losses:?}");
    }
}

#[test]
fn one_doubtful_receiver_holds_the_group_down_only_if_the_policy_says_so() {
    for (policy, expected) in [("majority", 2000), ("worst", 1200)] {
        let mut stage = stage(policy, &["a", "b"]);
        stage.ask("cam", "1200kbps").unwrap();
        stage.wait(2000);
        stage.step(&[("a", 0.03), ("b", 0.0)], 100, Success);
        assert_eq!(stage.kbps(), Some(expected));
    }
}
