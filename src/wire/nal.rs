//! What kinds of NAL unit an RTP payload holds, for H.264 (RFC 6184) and H.265 (RFC 7798).
//!
//! The codec is told from the payload itself: the two-octet header of an H.265 unit, read as H.264,
//! is a type that no encoder sends or an impossible start of one.

/// The video, sequence and picture parameter sets, in the order that a decoder needs them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParameterSet {
    Video,
    Sequence,
    Picture,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Parameters(ParameterSet),
    /// The start of a slice at which decoding can begin: IDR, and for H.265 also BLA and CRA.
    KeySlice,
    /// Any other slice, or the rest of one.
    Slice,
    /// SEI, a delimiter and the like.
    Other,
}

/// The longest parameter set that the relay keeps. Real ones have some tens of octets.
pub const MAX_SET_LEN: usize = 512;

const STAP_A: u8 = 24;
const FU_A: u8 = 28;
const H265_AGGREGATION: u8 = 48;
const H265_FRAGMENT: u8 = 49;
const FRAGMENT_START: u8 = 0x80;

/// Visits each unit, with its octets if the payload holds all of them.
pub fn for_each<'a>(payload: &'a [u8], mut visit: impl FnMut(Unit, Option<&'a [u8]>)) {
    let fragment = |unit, header: u8| match unit {
        Unit::KeySlice if header & FRAGMENT_START == 0 => Unit::Slice,
        unit => unit,
    };
    let (mut rest, classify): (_, fn(u8) -> Unit) = match *payload {
        [] => return,
        [first, second, ref rest @ ..] if is_h265(first, second) => match (first >> 1, rest) {
            (H265_AGGREGATION, _) => (rest, |first| h265(first >> 1)),
            (H265_FRAGMENT, &[header, ..]) => return visit(fragment(h265(header), header), None),
            (kind, _) => return visit(h265(kind), Some(payload)),
        },
        [first, ref rest @ ..] => match (first & 0x1f, rest) {
            (STAP_A, _) => (rest, h264),
            (FU_A, &[header, ..]) => return visit(fragment(h264(header), header), None),
            _ => return visit(h264(first), Some(payload)),
        },
    };
    while let [high, low, units @ ..] = rest
        && let Some((unit, after)) =
            units.split_at_checked(u16::from_be_bytes([*high, *low]).into())
    {
        if let Some(&first) = unit.first() {
            visit(classify(first), Some(unit));
        }
        rest = after;
    }
}

/// Layer 0 with a temporal ID, and not one of the H.264 headers that can look the same.
fn is_h265(first: u8, second: u8) -> bool {
    const SEI: u8 = 0x06;
    first & 0x81 == 0
        && (1..=7).contains(&second)
        && first != SEI
        && !matches!(first & 0x1f, STAP_A | FU_A)
}

fn h264(header: u8) -> Unit {
    match header & 0x1f {
        5 => Unit::KeySlice,
        1..=4 => Unit::Slice,
        7 => Unit::Parameters(ParameterSet::Sequence),
        8 => Unit::Parameters(ParameterSet::Picture),
        _ => Unit::Other,
    }
}

fn h265(kind: u8) -> Unit {
    match kind & 0x3f {
        16..=21 => Unit::KeySlice,
        0..=31 => Unit::Slice,
        32 => Unit::Parameters(ParameterSet::Video),
        33 => Unit::Parameters(ParameterSet::Sequence),
        34 => Unit::Parameters(ParameterSet::Picture),
        _ => Unit::Other,
    }
}

#[cfg(test)]
mod tests {
    use super::ParameterSet::{Picture, Sequence, Video};
    use super::Unit::{KeySlice, Other, Parameters, Slice};
    use super::*;

    fn units(payload: &[u8]) -> Vec<Unit> {
        let mut units = Vec::new();
        for_each(payload, |unit, _| units.push(unit));
        units
    }

    #[test]
    fn h264_comes_single_aggregated_and_in_fragments() {
        assert_eq!(units(&[0x65, 0x88]), [KeySlice]);
        assert_eq!(units(&[0x06, 0x05]), [Other]);
        let sets = [0x78, 0, 2, 0x67, 0x42, 0, 1, 0x68];
        assert_eq!(units(&sets), [Parameters(Sequence), Parameters(Picture)]);
        assert_eq!(units(&[0x7c, 0x85]), [KeySlice]);
        assert_eq!(units(&[0x7c, 0x05]), [Slice]);
    }

    #[test]
    fn h265_comes_single_aggregated_and_in_fragments() {
        assert_eq!(units(&[0x26, 1, 0xaf]), [KeySlice]);
        assert_eq!(units(&[0x02, 1, 0xd0]), [Slice]);
        let sets = [0x60, 1, 0, 2, 0x40, 1, 0, 2, 0x42, 1, 0, 2, 0x44, 1];
        assert_eq!(units(&sets), [Video, Sequence, Picture].map(Parameters));
        assert_eq!(units(&[0x62, 1, 0x80 | 21]), [KeySlice]);
        assert_eq!(units(&[0x62, 1, 0x40 | 19]), [Slice]);
    }

    #[test]
    fn a_whole_unit_never_reaches_past_its_payload() {
        let mut random = fastrand::Rng::with_seed(6184);
        for _ in 0..50_000 {
            let mut payload: Vec<u8> = (0..random.usize(1..20)).map(|_| random.u8(..4)).collect();
            payload[0] = [0x78, 0x60, 0x62, 0x7c, random.u8(..)][random.usize(..5)];
            let mut octets = 0;
            for_each(&payload, |_, whole| octets += whole.map_or(0, <[u8]>::len));
            assert!(octets <= payload.len());
        }
    }
}
