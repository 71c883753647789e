//! The fields of a message (TS 24.581 9.1.3 and 9.2.3): ID, length, value, padding to four octets.

use std::ops::BitOr;

use crate::wire::Ssrc;

/// From this ID up, the length takes two octets.
const FIRST_LONG_ID: u8 = 192;
/// What a length of one octet leaves after the cause's number.
const MAX_CAUSE_TEXT: usize = 253;

/// The ID under which the Video SSRC is sent. The specification's table gives both numbers, and
/// implementations differ. Both are always accepted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum VideoSsrcField {
    #[default]
    Id23 = 23,
    Id24 = 24,
}

impl TryFrom<u8> for VideoSsrcField {
    type Error = &'static str;

    fn try_from(id: u8) -> Result<Self, Self::Error> {
        match id {
            23 => Ok(Self::Id23),
            24 => Ok(Self::Id24),
            _ => Err("the ID of the Video SSRC field is 23 or 24"),
        }
    }
}

/// The Transmission Indicator: the type of call, as bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indicator(pub u16);

impl Indicator {
    pub const NORMAL: Self = Self(0x8000);
    pub const BROADCAST: Self = Self(0x4000);
    pub const SYSTEM: Self = Self(0x2000);
    pub const EMERGENCY: Self = Self(0x1000);
    pub const IMMINENT_PERIL: Self = Self(0x0800);

    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Indicator {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Field {
    Priority(u8),
    /// Seconds.
    Duration(u16),
    /// The Reject Cause and its text, which may be empty.
    Cause(u16, String),
    /// Position 254 is "not queued", 255 "unknown".
    QueueInfo {
        position: u8,
        priority: u8,
    },
    TransmittingUser(String),
    /// Permission to Request the Transmission.
    MayRequest(bool),
    User(String),
    QueueSize(u16),
    Sequence(u16),
    QueuedUser(String),
    Source(u16),
    /// Opaque here: only the functions between a client and its server look inside.
    TrackInfo(Vec<u8>),
    MessageType(u8),
    Indicator(Indicator),
    AudioSsrc(Ssrc),
    /// Whether the request was granted.
    Result(bool),
    MessageName([u8; 4]),
    OverridingUser(String),
    OverriddenUser(String),
    ReceptionPriority(u8),
    Group(String),
    FunctionalAlias(String),
    /// The Reception Mode.
    ManualReception(bool),
    VideoSsrc(Ssrc),
    /// Our extension: a random number that tells one communication of a user from its next.
    Communication(u32),
    /// Our extension: a packet's place in its communication.
    Count(u32),
    /// Our extension: one entry of the list of seconds.
    Second(String),
    /// Our extension: the flags of a claim under the list of seconds.
    ClaimFlags(u16),
    /// Our extension: what the transmitter has declared, where the Indicator is the whole call's.
    Declared(Indicator),
    /// Our extension, off-network: what the sender is doing, and the number of its latest request.
    Standing {
        flags: u8,
        request: u8,
    },
    /// Our extension, off-network: the number of the request that a decision is about.
    Decides(u8),
    /// Our encoding of TS 23.281's "subsequent arbitrator".
    NextArbitrator(String),
    Unknown {
        id: u8,
        value: Vec<u8>,
    },
}

impl Field {
    /// `None` if the value is badly formed for its ID.
    fn parse(id: u8, value: &[u8]) -> Option<Self> {
        let pair = || <[u8; 2]>::try_from(value).ok();
        let number = || pair().map(u16::from_be_bytes);
        let flag = || number().filter(|&flag| flag <= 1).map(|flag| flag == 1);
        // The two spare octets carry nothing, so a length that leaves them out does no harm.
        let quad = || value.first_chunk::<4>().filter(|_| value.len() <= 6);
        let ssrc = || quad().map(|&octets| Ssrc(u32::from_be_bytes(octets)));
        let text = || str::from_utf8(value).ok().map(str::to_owned);
        Some(match id {
            0 => Self::Priority(pair()?[0]),
            1 => Self::Duration(number()?),
            2 => {
                let (&cause, text) = value.split_first_chunk()?;
                let text = str::from_utf8(text).unwrap_or_default();
                Self::Cause(u16::from_be_bytes(cause), text.to_owned())
            }
            3 => pair().map(|[position, priority]| Self::QueueInfo { position, priority })?,
            4 => Self::TransmittingUser(text()?),
            5 => Self::MayRequest(flag()?),
            6 => Self::User(text()?),
            7 => Self::QueueSize(number()?),
            8 => Self::Sequence(number()?),
            9 => Self::QueuedUser(text()?),
            10 => Self::Source(number()?),
            11 => Self::TrackInfo(value.to_vec()),
            12 => Self::MessageType(pair()?[0]),
            13 => Self::Indicator(Indicator(number()?)),
            14 => Self::AudioSsrc(ssrc()?),
            15 => Self::Result(flag()?),
            16 => Self::MessageName(*quad()?),
            17 => Self::OverridingUser(text()?),
            18 => Self::OverriddenUser(text()?),
            19 => Self::ReceptionPriority(pair()?[0]),
            20 => Self::Group(text()?),
            21 => Self::FunctionalAlias(text()?),
            22 => Self::ManualReception(flag()?),
            23 | 24 => Self::VideoSsrc(ssrc()?),
            160 => Self::Communication(u32::from_be_bytes(*quad()?)),
            161 => Self::Count(u32::from_be_bytes(*quad()?)),
            162 => Self::Second(text()?),
            163 => Self::ClaimFlags(number()?),
            191 => Self::Declared(Indicator(number()?)),
            180 => pair().map(|[flags, request]| Self::Standing { flags, request })?,
            181 => Self::Decides(pair()?[0]),
            182 => Self::NextArbitrator(text()?),
            _ => Self::Unknown {
                id,
                value: value.to_vec(),
            },
        })
    }

    pub(super) fn write(&self, video_ssrc: VideoSsrcField, packet: &mut Vec<u8>) {
        let mut put = |id: u8, value: &[u8]| put(id, value, packet);
        let spared = |[a, b, c, d]: [u8; 4]| [a, b, c, d, 0, 0];
        match self {
            Self::Priority(priority) => put(0, &[*priority, 0]),
            Self::Duration(seconds) => put(1, &seconds.to_be_bytes()),
            Self::Cause(cause, text) => {
                let text = &text[..text.floor_char_boundary(MAX_CAUSE_TEXT)];
                put(2, &[&cause.to_be_bytes(), text.as_bytes()].concat());
            }
            Self::QueueInfo { position, priority } => put(3, &[*position, *priority]),
            Self::TransmittingUser(user) => put(4, user.as_bytes()),
            Self::MayRequest(may) => put(5, &[0, u8::from(*may)]),
            Self::User(user) => put(6, user.as_bytes()),
            Self::QueueSize(size) => put(7, &size.to_be_bytes()),
            Self::Sequence(number) => put(8, &number.to_be_bytes()),
            Self::QueuedUser(user) => put(9, user.as_bytes()),
            Self::Source(source) => put(10, &source.to_be_bytes()),
            Self::TrackInfo(info) => put(11, info),
            Self::MessageType(subtype) => put(12, &[*subtype, 0]),
            Self::Indicator(indicator) => put(13, &indicator.0.to_be_bytes()),
            Self::AudioSsrc(ssrc) => put(14, &spared(ssrc.0.to_be_bytes())),
            Self::Result(granted) => put(15, &[0, u8::from(*granted)]),
            Self::MessageName(name) => put(16, &spared(*name)),
            Self::OverridingUser(user) => put(17, user.as_bytes()),
            Self::OverriddenUser(user) => put(18, user.as_bytes()),
            Self::ReceptionPriority(priority) => put(19, &[*priority, 0]),
            Self::Group(group) => put(20, group.as_bytes()),
            Self::FunctionalAlias(alias) => put(21, alias.as_bytes()),
            Self::ManualReception(manual) => put(22, &[0, u8::from(*manual)]),
            Self::VideoSsrc(ssrc) => put(video_ssrc as u8, &spared(ssrc.0.to_be_bytes())),
            Self::Communication(number) => put(160, &spared(number.to_be_bytes())),
            Self::Count(count) => put(161, &spared(count.to_be_bytes())),
            Self::Second(user) => put(162, user.as_bytes()),
            Self::ClaimFlags(flags) => put(163, &flags.to_be_bytes()),
            Self::Declared(indicator) => put(191, &indicator.0.to_be_bytes()),
            Self::Standing { flags, request } => put(180, &[*flags, *request]),
            Self::Decides(request) => put(181, &[*request, 0]),
            Self::NextArbitrator(user) => put(182, user.as_bytes()),
            Self::Unknown { id, value } => put(*id, value),
        }
    }
}

/// Appends a field, unless its length cannot be expressed.
fn put(id: u8, value: &[u8], packet: &mut Vec<u8>) {
    match (id, u16::try_from(value.len()).map(u16::to_be_bytes)) {
        (..FIRST_LONG_ID, Ok([0, len])) => packet.extend([id, len]),
        (FIRST_LONG_ID.., Ok([high, low])) => packet.extend([id, high, low]),
        _ => return,
    }
    packet.extend(value);
    packet.resize(packet.len().next_multiple_of(4), 0);
}

/// Reads up to the first field that outruns the message.
pub(super) fn read_all(mut body: &[u8]) -> Vec<Field> {
    let mut fields = Vec::new();
    loop {
        let (id, start, len) = match *body {
            [id @ ..FIRST_LONG_ID, len, ..] => (id, 2, u16::from(len)),
            [id, high, low, ..] => (id, 3, u16::from_be_bytes([high, low])),
            _ => return fields,
        };
        let end = start + usize::from(len);
        let Some(value) = body.get(start..end) else {
            return fields;
        };
        fields.extend(Field::parse(id, value));
        body = body.get(end.next_multiple_of(4)..).unwrap_or_default();
    }
}
