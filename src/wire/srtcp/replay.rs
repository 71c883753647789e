//! Replay protection (RFC 3711 3.3.2).

/// Which of the latest 128 indices have arrived from one sender. A new window admits any index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplayWindow {
    highest: u32,
    /// Bit `n` stands for index `highest - n`.
    seen: u128,
}

impl ReplayWindow {
    /// Notes the index of an authentic packet, and tells whether it is new.
    pub(super) fn admit(&mut self, index: u32) -> bool {
        if index > self.highest {
            self.seen = self.seen.unbounded_shl(index - self.highest);
            self.highest = index;
        }
        let bit = 1_u128.unbounded_shl(self.highest - index);
        let new = bit & !self.seen != 0;
        self.seen |= bit;
        new
    }
}
