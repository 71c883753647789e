//! The messages by name and subtype (TS 24.581 9.2.2.1).

macro_rules! kinds {
    ($($kind:ident = $name:literal $subtype:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub enum Kind {
            $($kind,)*
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$kind,)*];

            /// The APP packet's name and its subtype, without the bit that asks for an Ack.
            pub fn code(self) -> ([u8; 4], u8) {
                match self {
                    $(Self::$kind => (*$name, $subtype),)*
                }
            }
        }
    };
}

kinds! {
    // Participant to server.
    TransmissionRequest = b"MCV0" 0,
    TransmissionRelease = b"MCV0" 2,
    QueuePositionRequest = b"MCV0" 3,
    ReceiveMediaRequest = b"MCV0" 4,
    RemoteTransmissionRequest = b"MCV0" 7,
    RemoteTransmissionCancelRequest = b"MCV0" 8,
    // Server to participant.
    TransmissionGranted = b"MCV1" 0,
    TransmissionRejected = b"MCV1" 1,
    ArbitrationTaken = b"MCV1" 2,
    ArbitrationRelease = b"MCV1" 3,
    TransmissionRevoked = b"MCV1" 4,
    QueuePositionInfo = b"MCV1" 5,
    MediaTransmissionNotification = b"MCV1" 6,
    ReceiveMediaResponse = b"MCV1" 7,
    MediaReceptionNotification = b"MCV1" 8,
    TransmissionCancelRequestNotify = b"MCV1" 10,
    RemoteTransmissionResponse = b"MCV1" 11,
    RemoteTransmissionCancelResponse = b"MCV1" 12,
    MediaReceptionOverrideNotification = b"MCV1" 13,
    TransmissionEndNotify = b"MCV1" 14,
    TransmissionIdle = b"MCV1" 15,
    // Either direction.
    TransmissionEndRequest = b"MCV2" 0,
    TransmissionEndResponse = b"MCV2" 1,
    MediaReceptionEndRequest = b"MCV2" 2,
    MediaReceptionEndResponse = b"MCV2" 3,
    Ack = b"MCV2" 4,
    // Our extension: the list of seconds, off the network.
    Originate = b"MCRS" 0,
    KeepAlive = b"MCRS" 1,
    Acknowledge = b"MCRS" 2,
    CaptureRequest = b"MCRS" 3,
    Release = b"MCRS" 4,
    Collide = b"MCRS" 5,
}

impl Kind {
    /// Whether it is one of the MCV1 messages, which a server sends and never receives.
    pub fn is_for_participants(self) -> bool {
        self.code().0 == *b"MCV1"
    }

    /// Whether it belongs to the list of seconds, which has no server.
    pub fn is_for_seconds(self) -> bool {
        self.code().0 == *b"MCRS"
    }

    pub(super) fn from_code(name: [u8; 4], subtype: u8) -> Option<Self> {
        let mut kinds = Self::ALL.iter().copied();
        kinds.find(|kind| kind.code() == (name, subtype))
    }
}
