//! The times of the list of seconds. S2-144292 names some and gives no values, so all are ours.

use std::time::Duration;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Nodes that all hear each other, without loss and within 50 ms, agree within this time on at
/// most one holder of the floor, and leave it free only if nobody waits.
pub const SETTLES_WITHIN: Duration = ms(5000);

/// The longest random delay before an Acknowledge or a bystander's Collide.
pub(super) const ANSWER_SPREAD: Duration = ms(80);
/// Between Originates.
pub(super) const ORIGINATE_REPEAT: Duration = ms(100);
/// How long an originator listens for objections: a round trip and `ANSWER_SPREAD`.
pub(super) const SETUP: Duration = ms(200);
/// How long it waits for the required acknowledgers.
pub(super) const SETUP_LIMIT: Duration = ms(600);
/// Without them, a waiting request pauses this long and up to half as long again.
pub(super) const SETUP_PAUSE: Duration = ms(2000);
/// After this, an Originate that nothing followed is forgotten.
pub(super) const SETUP_SILENCE: Duration = ms(400);
pub(super) const KEEP_ALIVE: Duration = ms(400);
/// How soon the holder acts on an Originate or a pre-empting Capture Request. Those that come
/// together get one answer, so the floor goes straight to the highest of several pre-emptors.
pub(super) const NEXT_OPPORTUNITY: Duration = ms(50);
/// The paper's Ts, after which Release is assumed.
pub(super) const SILENCE: Duration = ms(2000);
/// How long a node may decline to acknowledge. With one more keep-alive it is still short of
/// `SILENCE`, since a node out of the holder's range may depend on these acknowledgements.
pub(super) const DECLINE_LIMIT: Duration = ms(1200);
/// The paper's D, for each place in the list of seconds.
pub(super) const STAGGER: Duration = ms(200);
/// Between Capture Requests that pre-empt.
pub(super) const PREEMPT_REPEAT: Duration = ms(200);
/// When pre-emption has failed. It is past `SILENCE`, in case only the Release was lost.
pub(super) const PREEMPT_LIMIT: Duration = ms(3000);
/// Between other Capture Requests.
pub(super) const CAPTURE_REPEAT: Duration = ms(1000);
/// How long a second stays listed without one.
pub(super) const CAPTURE_LIFE: Duration = ms(3500);
/// The random time after a collision is from this to half as much again.
pub(super) const BACK_OFF: Duration = ms(100);
/// The paper's Random Time Max, for which a collision holds everyone else back.
pub(super) const RANDOM_TIME_MAX: Duration = ms(400);
/// How long only acknowledgements are heard before that counts as a relay opportunity.
pub(super) const UNHEARD: Duration = ms(1000);
/// The least time between two reports of one.
pub(super) const RELAY_REPORT_GAP: Duration = ms(10_000);

/// A random time up to `most`.
pub(super) fn up_to(most: Duration, random: &mut fastrand::Rng) -> Duration {
    most.mul_f64(random.f64())
}
