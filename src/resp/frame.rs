//! Looks inside one whole reply, a level at a time.

use super::scanner::split_line;
use super::{frame_len, parse_i64};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a>(pub &'a [u8]);

impl<'a> Frame<'a> {
    #[inline]
    pub fn kind(self) -> u8 {
        self.0.first().copied().unwrap_or_default()
    }

    #[inline]
    pub fn is_error(self) -> bool {
        matches!(self.kind(), b'-' | b'!')
    }

    pub fn is_null(self) -> bool {
        matches!(self.0, b"_\r\n" | b"$-1\r\n" | b"*-1\r\n")
    }

    pub fn integer(self) -> Option<i64> {
        let (kind, text, _) = split_line(self.0)?;
        parse_i64(text).filter(|_| kind == b':')
    }

    /// The content of a string or an error.
    pub fn text(self) -> Option<&'a [u8]> {
        match split_line(self.0)? {
            (b'+' | b'-', text, _) => Some(text),
            (b'$' | b'!', _, start) => self.0.get(start..self.0.len() - 2),
            (b'=', _, start) => self.0.get(start + 4..self.0.len() - 2),
            _ => None,
        }
    }

    /// The line that opens an aggregate; all of any other frame.
    pub fn header(self) -> &'a [u8] {
        match split_line(self.0) {
            Some((b'*' | b'~' | b'>' | b'%', _, len)) => &self.0[..len],
            _ => self.0,
        }
    }

    /// An aggregate's elements, or a map's keys and values in turn; none for other frames.
    pub fn elements(self) -> impl Iterator<Item = Frame<'a>> + Clone {
        Self::each(&self.0[self.header().len()..])
    }

    /// The whole frames that `rest` begins with.
    pub fn each(mut rest: &'a [u8]) -> impl Iterator<Item = Frame<'a>> + Clone {
        std::iter::from_fn(move || {
            let (element, after) = rest.split_at(frame_len(rest)?);
            rest = after;
            Some(Frame(element))
        })
    }
}
