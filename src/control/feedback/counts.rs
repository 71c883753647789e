//! What becomes of feedback, for the metrics.

/// Why a datagram, a message in it, or one packet named in a NACK led to nothing.
#[derive(Clone, Copy, Debug)]
pub(super) enum Refused {
    Malformed,
    /// Its sender does not receive the stream that it is about.
    NotReceiving,
    /// It fits several of the streams that its sender receives.
    Ambiguous,
    /// It is about clear audio, which is neither cached nor rated.
    Audio,
    OverBudget,
    Repeated,
    /// SRTCP beyond the rate of its sender or of the transmitter.
    RateLimited,
    SendFailed,
}

const REFUSED: [&str; 8] = [
    "malformed",
    "not_receiving",
    "ambiguous",
    "audio",
    "over_budget",
    "repeated",
    "rate_limited",
    "send_failed",
];

#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    KeyframeRequest,
    Nack,
    Srtcp,
    /// The relay sends none, so this comes last.
    Report,
}

const KINDS: [&str; 4] = ["keyframe_request", "nack", "srtcp", "report"];

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FeedbackCounts {
    accepted: [u64; KINDS.len()],
    sent: [u64; KINDS.len()],
    refused: [u64; REFUSED.len()],
}

impl FeedbackCounts {
    pub(super) fn accept(&mut self, kind: Kind) {
        self.accepted[kind as usize] += 1;
    }

    pub(super) fn send(&mut self, kind: Kind) {
        self.sent[kind as usize] += 1;
    }

    pub(super) fn refuse(&mut self, reason: Refused, count: usize) {
        self.refused[reason as usize] += count as u64;
    }

    /// From receivers, by type.
    pub fn accepted(&self) -> Vec<(&'static str, u64)> {
        KINDS.into_iter().zip(self.accepted).collect()
    }

    /// To transmitters, by type.
    pub fn sent(&self) -> Vec<(&'static str, u64)> {
        let all = KINDS.into_iter().zip(self.sent);
        all.take(Kind::Report as usize).collect()
    }

    pub fn refused(&self) -> Vec<(&'static str, u64)> {
        REFUSED.into_iter().zip(self.refused).collect()
    }
}
