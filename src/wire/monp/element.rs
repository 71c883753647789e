//! The codings of single information elements.

use super::DecodeError::{self, Malformed};
use super::{CallType, MAX_ELEMENT, MAX_TIME};

pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    fn octets<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        let (octets, rest) = self.0.split_first_chunk().ok_or(Malformed)?;
        self.0 = rest;
        Ok(*octets)
    }

    pub fn number(&mut self) -> Result<u16, DecodeError> {
        self.octets().map(u16::from_be_bytes)
    }

    pub fn time(&mut self) -> Result<u64, DecodeError> {
        let [a, b, c, d, e] = self.octets()?;
        Ok(u64::from_be_bytes([0, 0, 0, a, b, c, d, e]))
    }

    pub fn call_type(&mut self) -> Result<CallType, DecodeError> {
        use CallType::*;
        let [code] = self.octets()?;
        let mut known = [Normal, Broadcast, Emergency, ImminentPeril].into_iter();
        known.find(|known| *known as u8 == code).ok_or(Malformed)
    }

    /// Format LV-E.
    pub fn sized(&mut self) -> Result<&'a [u8], DecodeError> {
        let length = usize::from(self.number()?);
        let parts = self.0.split_at_checked(length);
        let (value, rest) = parts.filter(|_| length <= MAX_ELEMENT).ok_or(Malformed)?;
        self.0 = rest;
        Ok(value)
    }

    pub fn text(&mut self) -> Result<String, DecodeError> {
        Ok(str::from_utf8(self.sized()?).or(Err(Malformed))?.to_owned())
    }

    /// Takes the next octet if it is one of these identifiers.
    pub fn flag(&mut self, identifiers: [u8; 2]) -> bool {
        let present = self
            .0
            .first()
            .is_some_and(|next| identifiers.contains(next));
        self.0 = &self.0[usize::from(present)..];
        present
    }
}

pub(super) struct Writer(pub Vec<u8>);

impl Writer {
    fn octets(&mut self, octets: &[u8]) -> &mut Self {
        self.0.extend(octets);
        self
    }

    pub fn octet(&mut self, octet: u8) -> &mut Self {
        self.octets(&[octet])
    }

    pub fn number(&mut self, number: u16) -> &mut Self {
        self.octets(&number.to_be_bytes())
    }

    pub fn time(&mut self, seconds: u64) -> &mut Self {
        self.octets(&seconds.min(MAX_TIME).to_be_bytes()[3..])
    }

    pub fn sized(&mut self, value: impl AsRef<[u8]>) -> &mut Self {
        let value = value.as_ref();
        let value = &value[..value.len().min(MAX_ELEMENT)];
        self.number(value.len() as u16).octets(value)
    }

    pub fn flag(&mut self, identifier: u8, present: bool) -> &mut Self {
        self.0.extend(present.then_some(identifier));
        self
    }
}
