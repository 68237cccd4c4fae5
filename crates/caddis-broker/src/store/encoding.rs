//! Numbers, text and lists as bytes. Any change here is a new format version.

use super::StoreError;
use crate::message::Time;

#[derive(Default)]
pub(crate) struct Encoder(pub(crate) Vec<u8>);

impl Encoder {
    pub(crate) fn restart(&mut self) -> &mut Self {
        self.0.clear();
        self
    }

    #[inline]
    pub(crate) fn number(&mut self, value: impl Into<u64>) -> &mut Self {
        let mut value = value.into();
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
        self
    }

    #[inline]
    pub(crate) fn length(&mut self, length: usize) -> &mut Self {
        self.number(length as u64)
    }

    pub(crate) fn time(&mut self, time: Option<Time>) -> &mut Self {
        self.number(time.map_or(0, |time| time.as_micros().saturating_add(1)))
    }

    #[inline]
    pub(crate) fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    #[inline]
    pub(crate) fn bytes(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.length(bytes.as_ref().len()).raw(bytes.as_ref())
    }

    #[inline]
    pub(crate) fn list<T>(&mut self, items: &[T], mut put: impl FnMut(&mut Self, &T)) -> &mut Self {
        self.length(items.len());
        items.iter().for_each(|item| put(self, item));
        self
    }
}

pub(crate) type Decoded<T> = Result<T, StoreError>;

#[cold]
pub(crate) fn malformed() -> StoreError {
    StoreError::damaged("a row cannot be read")
}

#[derive(Clone, Copy)]
pub(crate) struct Decoder<'a>(pub(crate) &'a [u8]);

impl<'a> Decoder<'a> {
    #[inline]
    pub(crate) fn number<T: TryFrom<u64>>(&mut self) -> Decoded<T> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first().ok_or_else(malformed)?;
            value |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return T::try_from(value).map_err(|_| malformed());
            }
        }
        Err(malformed())
    }

    pub(crate) fn time(&mut self) -> Decoded<Option<Time>> {
        Ok(self.number::<u64>()?.checked_sub(1).map(Time::from_micros))
    }

    #[inline]
    pub(crate) fn bytes(&mut self) -> Decoded<&'a [u8]> {
        let length: usize = self.number()?;
        self.0.split_off(..length).ok_or_else(malformed)
    }

    pub(crate) fn text(&mut self) -> Decoded<&'a str> {
        as_text(self.bytes()?)
    }

    pub(crate) fn list<T>(
        &mut self,
        mut get: impl FnMut(&mut Self) -> Decoded<T>,
    ) -> Decoded<Vec<T>> {
        (0..self.number::<usize>()?).map(|_| get(self)).collect()
    }

    /// Items up to the end, or up to the first that is malformed.
    pub(crate) fn until_end<T>(
        mut self,
        mut get: impl FnMut(&mut Self) -> Decoded<T>,
    ) -> impl Iterator<Item = Decoded<T>> {
        std::iter::from_fn(move || {
            (!self.0.is_empty()).then(|| get(&mut self).inspect_err(|_| self.0 = &[]))
        })
    }
}

pub(crate) fn as_text(bytes: &[u8]) -> Decoded<&str> {
    str::from_utf8(bytes).map_err(|_| malformed())
}
