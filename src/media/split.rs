//! Shares a large group's fan-out among workers.
//!
//! The worker that received a run lends it to others, and each serves its own share of the
//! receivers from the same buffers. A receiver always falls in the same share, and each share passes
//! through one queue, so its order is kept. The lender always lets go last, which brings the buffers
//! back to the pool that they came from.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use crossbeam::atomic::AtomicCell;

use super::DropReason;
use super::clock::Time;
use super::counters::Counters;
use super::fan_out::{Audience, Content, Delivery, Share};
use super::mailbox::Mailbox;
use super::overload::Backlog;
use super::repair::MAX_JOINS;
use super::residence::Recorder;
use crate::policy::Route;
use crate::sys::{BufferPool, MAX_SEGMENTS};

/// The most runs that one worker has out on loan, and that wait for one worker.
pub(super) const LOANS: usize = 640;
/// Ordinary calls leave the last of the loans and of the buffers to urgent ones.
const ORDINARY_LOANS: usize = 512;
/// A borrower that returns nothing for this long is stuck, which shedding would not mend.
const STUCK: Duration = Duration::from_millis(200);
/// Borrowers do not wake the lender when they finish, so it looks this often.
const RECLAIM_INTERVAL: Duration = Duration::from_millis(2);

/// A run that several workers send.
pub(super) struct Loan {
    /// `None` while it is not lent.
    terms: Option<Terms>,
    packets: Vec<Bytes>,
    arrivals: Vec<Time>,
    joining: Vec<SocketAddr>,
    /// When the last share so far was sent.
    finished: AtomicCell<Time>,
}

struct Terms {
    route: Arc<Route>,
    from: SocketAddr,
    content: Content,
    shares: u16,
}

impl Loan {
    pub fn delivery(&self, share: Share) -> Option<Delivery<'_>> {
        let Terms {
            route,
            from,
            content,
            ..
        } = self.terms.as_ref()?;
        let audience = Audience::Direct {
            share,
            joining: &self.joining,
        };
        Some(Delivery {
            route,
            from: *from,
            content: *content,
            packets: &self.packets,
            headers: &[],
            audience,
        })
    }

    pub fn finish_share(&self, now: Time) {
        let _ = self.finished.fetch_update(|last| Some(last.max(now)));
    }
}

pub(super) struct Splitter {
    mailboxes: Arc<[Mailbox]>,
    /// This worker's place among the mailboxes.
    own: usize,
    /// The smallest group that is split; 0 for none.
    threshold: usize,
    spare: Vec<Arc<Loan>>,
    lent: VecDeque<Arc<Loan>>,
    /// How many more packets may be lent. A stalled borrower must not hold every buffer.
    budget: usize,
    /// The part of it that is for urgent calls alone.
    urgent_budget: usize,
    /// When the last loan that has come back was finished.
    last_return: Time,
}

impl Splitter {
    pub fn new(mailboxes: Arc<[Mailbox]>, own: usize, threshold: usize, pool: &BufferPool) -> Self {
        let threshold = if mailboxes.len() > 1 { threshold } else { 0 };
        let loan = |_| {
            Arc::new(Loan {
                terms: None,
                packets: Vec::with_capacity(MAX_SEGMENTS),
                arrivals: Vec::with_capacity(MAX_SEGMENTS),
                joining: Vec::with_capacity(MAX_JOINS),
                finished: AtomicCell::default(),
            })
        };
        let loans = if threshold == 0 { 0 } else { LOANS };
        Self {
            mailboxes,
            own,
            threshold,
            spare: (0..loans).map(loan).collect(),
            lent: VecDeque::with_capacity(loans),
            budget: pool.count() / 2 + pool.count() / 8,
            urgent_budget: pool.count() / 8,
            last_return: Time::default(),
        }
    }

    /// How many workers are to send on this route.
    pub fn shares(&self, route: &Route) -> u16 {
        // Dealing the receivers anew could let this run overtake one that still waits elsewhere.
        let mut unfinished = self
            .lent
            .iter()
            .rev()
            .filter_map(|loan| loan.terms.as_ref());
        if let Some(terms) = unfinished.find(|terms| terms.route.group == route.group) {
            return terms.shares;
        }
        // A share below half the threshold is not worth waking a worker for.
        let worthwhile = (2 * route.receivers().len()).checked_div(self.threshold);
        worthwhile.unwrap_or(1).clamp(1, self.mailboxes.len()) as u16
    }

    /// Hands every share but `delivery`'s own, the first, to the workers after this one.
    pub fn lend(
        &mut self,
        delivery: Delivery<'_>,
        arrivals: &[Time],
        counters: &Counters,
    ) -> Option<&Loan> {
        let Audience::Direct { share, joining } = delivery.audience else {
            return None;
        };
        let loan = self.open_loan(delivery, share.of, joining, arrivals);
        for index in 1..share.of {
            let share = Share { index, ..share };
            let mailbox = &self.mailboxes[(self.own + usize::from(index)) % self.mailboxes.len()];
            let has_room = delivery.route.is_urgent || mailbox.shares.len() < ORDINARY_LOANS;
            if loan
                .as_ref()
                .filter(|_| has_room)
                .is_some_and(|loan| mailbox.shares.push((loan.clone(), share)).is_ok())
            {
                mailbox.doorbell.ring();
            } else {
                let missed = Delivery {
                    audience: Audience::Direct { share, joining },
                    ..delivery
                }
                .receivers()
                .count();
                counters
                    .dropped(DropReason::WorkerBehind)
                    .add(missed * delivery.packets.len());
            }
        }
        self.lent.push_back(loan?);
        self.lent.back().map(|loan| &**loan)
    }

    fn open_loan(
        &mut self,
        delivery: Delivery<'_>,
        shares: u16,
        joining: &[SocketAddr],
        arrivals: &[Time],
    ) -> Option<Arc<Loan>> {
        let Delivery {
            route,
            from,
            content,
            packets,
            ..
        } = delivery;
        let budget = self.budget.checked_sub(packets.len())?;
        if !route.is_urgent && (budget < self.urgent_budget || self.lent.len() >= ORDINARY_LOANS) {
            return None;
        }
        let loan = Arc::get_mut(self.spare.last_mut()?)?;
        loan.terms = Some(Terms {
            route: route.clone(),
            from,
            content,
            shares,
        });
        loan.packets.extend_from_slice(packets);
        loan.arrivals.extend_from_slice(arrivals);
        loan.joining.clear();
        loan.joining.extend_from_slice(joining);
        self.budget = budget;
        self.spare.pop()
    }

    /// Takes back the loans that every borrower has finished with.
    pub fn reclaim(&mut self, pool: &mut BufferPool, residence: &mut Recorder) {
        while let Some(loan) = self.lent.front_mut().and_then(Arc::get_mut) {
            let finished = loan.finished.take();
            self.last_return = finished;
            loan.arrivals
                .drain(..)
                .for_each(|arrival| residence.record(arrival, finished));
            self.budget += loan.packets.len();
            loan.packets
                .drain(..)
                .for_each(|packet| pool.release(packet));
            loan.terms = None;
            self.spare.extend(self.lent.pop_front());
        }
    }

    /// What waits for other workers on this one's behalf. Only the lender can shed it by frames.
    pub fn backlog(&self, now: Time) -> Backlog {
        let oldest = self.lent.front().and_then(|loan| loan.arrivals.first());
        match oldest.filter(|_| now.since(self.last_return) < STUCK) {
            Some(&arrival) => Backlog {
                lag: now.since(arrival),
                waiting: self.lent.len(),
                fill: 0.0,
            },
            None => Backlog::default(),
        }
    }

    pub fn next_reclaim(&self, now: Time) -> Option<Time> {
        (!self.lent.is_empty()).then(|| now + RECLAIM_INTERVAL)
    }

    /// How many shares other workers have left for this one.
    pub fn waiting(&self) -> usize {
        self.mailboxes[self.own].shares.len()
    }

    pub fn borrow(&self) -> Option<(Arc<Loan>, Share)> {
        self.mailboxes[self.own].shares.pop()
    }
}
