//! A cursor over one packet that reads the data types of section 1.5.

use std::fmt::Display;
use std::ops::Range;

use bytes::Bytes;

use crate::explain::count_bytes;
use crate::rule::{self, Rule};
use crate::topic::{self, Flaw};
use crate::wire::{self, Quoted};
use crate::{Error, Version};

/// Hears of each field as it is read, so that an explanation comes from the real decoder.
pub(crate) trait Trace {
    fn field(&mut self, range: Range<usize>, name: &'static str, meaning: impl FnOnce() -> String);
}

impl Trace for () {
    #[inline]
    fn field(&mut self, _: Range<usize>, _: &'static str, _: impl FnOnce() -> String) {}
}

pub(crate) struct Reader<'a, T> {
    /// What is left of the packet, or of the properties while those are read.
    rest: &'a [u8],
    /// The offset at which `rest` ends.
    end: usize,
    /// Whether a Property Length sets `end`, and not the Remaining Length.
    in_properties: bool,
    pub(crate) version: Version,
    /// The buffer that the packet lies in, when its payload may point into it.
    owner: Option<&'a Bytes>,
    trace: T,
}

impl<'a, T: Trace> Reader<'a, T> {
    #[inline]
    pub(crate) fn new(
        packet: &'a [u8],
        start: usize,
        version: Version,
        owner: Option<&'a Bytes>,
        trace: T,
    ) -> Self {
        let rest = packet.get(start..).unwrap_or_default();
        Self { rest, end: packet.len(), in_properties: false, version, owner, trace }
    }

    #[inline]
    pub(crate) fn at(&self) -> usize {
        self.end - self.rest.len()
    }

    #[inline]
    pub(crate) fn remaining(&self) -> usize {
        self.rest.len()
    }

    #[inline]
    pub(crate) fn is_done(&self) -> bool {
        self.rest.is_empty()
    }

    #[inline]
    pub(crate) fn is_v5(&self) -> bool {
        self.version == Version::V5
    }

    /// Reports the field that runs from `start` to here.
    #[inline]
    pub(crate) fn note(
        &mut self,
        start: usize,
        name: &'static str,
        meaning: impl FnOnce() -> String,
    ) {
        self.trace.field(start..self.at(), name, meaning);
    }

    #[cold]
    pub(crate) fn error(
        &self,
        rule: Rule,
        field: &'static str,
        offset: usize,
        problem: impl Display,
    ) -> Error {
        Error::new(rule, self.version, field, offset, problem)
    }

    /// Makes part of the packet outlive the reader, without a copy if there is an owner.
    pub(crate) fn keep(&self, part: &[u8]) -> Bytes {
        match self.owner {
            Some(owner) => owner.slice_ref(part),
            None => Bytes::copy_from_slice(part),
        }
    }

    /// Refuses a packet that ends where `rule` asks for `field`.
    #[inline]
    pub(crate) fn require(&self, field: &'static str, rule: Rule) -> Result<(), Error> {
        if self.is_done() { Err(self.error(rule, field, self.at(), "is missing")) } else { Ok(()) }
    }

    /// Runs `read` on the next `length` bytes alone, and returns those bytes.
    #[inline]
    pub(crate) fn within_properties(
        &mut self,
        field: &'static str,
        start: usize,
        length: usize,
        read: impl FnOnce(&mut Self) -> Result<(), Error>,
    ) -> Result<&'a [u8], Error> {
        let part = self.take(field, start, length)?;
        let outer = (self.rest, self.end);
        (self.rest, self.end) = (part, self.at());
        self.in_properties = true;
        read(self)?;
        self.in_properties = false;
        (self.rest, self.end) = outer;
        Ok(part)
    }

    #[inline]
    pub(crate) fn take_rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.rest)
    }

    #[inline]
    fn take(
        &mut self,
        field: &'static str,
        start: usize,
        length: usize,
    ) -> Result<&'a [u8], Error> {
        let Some((part, rest)) = self.rest.split_at_checked(length) else {
            return Err(self.cut_short(field, start, length));
        };
        self.rest = rest;
        Ok(part)
    }

    #[inline]
    fn array<const N: usize>(&mut self, field: &'static str) -> Result<[u8; N], Error> {
        let Some((array, rest)) = self.rest.split_first_chunk() else {
            return Err(self.cut_short(field, self.at(), N));
        };
        self.rest = rest;
        Ok(*array)
    }

    #[cold]
    fn cut_short(&self, field: &'static str, start: usize, wanted: usize) -> Error {
        let problem = if self.is_done() && start == self.at() && !self.in_properties {
            "is missing".to_owned()
        } else {
            format!("needs {}, with only {} left", count_bytes(wanted), self.remaining())
        };
        let rule = if self.in_properties { rule::PROPERTY_LENGTH } else { rule::REMAINING_LENGTH };
        self.error(rule, field, start, problem)
    }

    #[inline]
    pub(crate) fn byte(&mut self, field: &'static str) -> Result<u8, Error> {
        self.array(field).map(u8::from_be_bytes)
    }

    #[inline]
    pub(crate) fn two_bytes(&mut self, field: &'static str) -> Result<u16, Error> {
        self.array(field).map(u16::from_be_bytes)
    }

    #[inline]
    pub(crate) fn four_bytes(&mut self, field: &'static str) -> Result<u32, Error> {
        self.array(field).map(u32::from_be_bytes)
    }

    #[inline]
    pub(crate) fn varint(&mut self, field: &'static str) -> Result<u32, Error> {
        let start = self.at();
        let Some((value, size)) = wire::read_varint(self.rest, self.version, field, start)? else {
            return Err(self.cut_short(field, start, self.remaining() + 1));
        };
        wire::check_minimal(value, size, field, start)?;
        self.take(field, start, usize::from(size))?;
        Ok(value)
    }

    #[inline]
    pub(crate) fn binary(&mut self, field: &'static str) -> Result<&'a [u8], Error> {
        let start = self.at();
        let length = self.two_bytes(field)?;
        self.take(field, start, usize::from(length))
    }

    #[inline]
    pub(crate) fn string(&mut self, field: &'static str) -> Result<&'a str, Error> {
        let start = self.at();
        let bytes = self.binary(field)?;
        let Ok(text) = str::from_utf8(bytes) else {
            return Err(self.error(rule::UTF8, field, start, "is not valid UTF-8"));
        };
        if bytes.iter().fold(false, |found, &byte| found | (byte == 0)) {
            let problem = "contains the null character";
            return Err(self.error(rule::NULL_CHARACTER, field, start, problem));
        }
        Ok(text)
    }

    #[inline]
    pub(crate) fn string_pair(&mut self, field: &'static str) -> Result<(&'a str, &'a str), Error> {
        Ok((self.string(field)?, self.string(field)?))
    }

    /// Reads a string that is a field of its own, and holds it against `check`.
    #[inline]
    pub(crate) fn text_field(
        &mut self,
        field: &'static str,
        check: impl FnOnce(&str) -> Result<(), Flaw>,
    ) -> Result<&'a str, Error> {
        let start = self.at();
        let text = self.string(field)?;
        check(text).map_err(|flaw| topic::flaw_error(flaw, self.version, field, start, text))?;
        self.note(start, field, || Quoted(text).to_string());
        Ok(text)
    }
}
