//! Finds where a reply ends, in either protocol.
//!
//! The only state is a count of the values still owed, so nesting costs neither stack nor memory.

use super::parse_i64;

/// No server sends a longer line; without a bound a broken peer could grow the buffer for ever.
const MAX_LINE: usize = 16 << 20;

/// The bytes are not RESP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

#[derive(Default)]
pub struct Scanner {
    /// Bytes of the frame that need no second look. Past the input's end while inside a string.
    scanned: usize,
    /// Values that the frame's open aggregates still lack.
    owed: u64,
    started: bool,
}

impl Scanner {
    /// The length of the frame at the start of `input`, once all of it is there. Until then, call
    /// again with the same bytes and more.
    #[inline]
    pub fn scan(&mut self, input: &[u8]) -> Result<Option<usize>, Malformed> {
        if !self.started {
            *self = Self { scanned: 0, owed: 1, started: true };
        }
        while self.owed > 0 {
            let Some(rest) = input.get(self.scanned..) else { return Ok(None) };
            let Some((kind, text, line_len)) = split_line(rest) else {
                return if rest.len() > MAX_LINE { Err(Malformed) } else { Ok(None) };
            };
            let (body, children) = match (kind, text) {
                (b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(', _) => (0, 0),
                (b'$' | b'*', b"-1") => (0, 0),
                (b'$' | b'=' | b'!', _) => (length(text)? + 2, 0),
                (b'*' | b'~' | b'>', _) => (0, length(text)?),
                (b'%', _) => (0, length(text)? * 2),
                // An attribute is followed by the value that it describes.
                (b'|', _) => (0, length(text)? * 2 + 1),
                _ => return Err(Malformed),
            };
            let end = (self.scanned + line_len) as u64 + body;
            self.scanned = usize::try_from(end).map_err(|_| Malformed)?;
            self.owed = (self.owed - 1).checked_add(children).ok_or(Malformed)?;
        }
        if self.scanned > input.len() {
            return Ok(None);
        }
        self.started = false;
        Ok(Some(self.scanned))
    }

    /// How long the unfinished frame is at least.
    pub fn known_len(&self) -> usize {
        self.scanned
    }

    /// Lets go of an unfinished frame's start, so that one too large to keep can be skipped.
    /// Returns how many of the `held` bytes the caller must leave out from now on.
    pub fn forget(&mut self, held: usize) -> usize {
        let forgotten = self.scanned.min(held);
        self.scanned -= forgotten;
        forgotten
    }
}

/// The length of the frame at the start of `input`, if it is whole and well formed.
pub fn frame_len(input: &[u8]) -> Option<usize> {
    Scanner::default().scan(input).ok().flatten()
}

/// A line's type byte, its text and its whole length.
#[inline]
pub(super) fn split_line(input: &[u8]) -> Option<(u8, &[u8], usize)> {
    // Nearly every line is a few bytes, for which setting up a vector search costs more.
    let near = input.iter().take(16).position(|&byte| byte == b'\r');
    let end = near.or_else(|| memchr::memchr(b'\r', input))?;
    // Zero is no type's byte, which is how a line with a bad ending is refused.
    let kind = if *input.get(end + 1)? == b'\n' { input[0] } else { 0 };
    Some((kind, input.get(1..end).unwrap_or_default(), end + 2))
}

#[inline]
fn length(text: &[u8]) -> Result<u64, Malformed> {
    parse_i64(text).filter(|len| (0..1 << 48).contains(len)).map(|len| len as u64).ok_or(Malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAMES: &[&[u8]] = &[
        b"+OK\r\n",
        b"$-1\r\n",
        b"*0\r\n",
        b"$4\r\n\r\n\r\n\r\n",
        b"*3\r\n:1\r\n*-1\r\n%1\r\n+a\r\n~2\r\n_\r\n#t\r\n",
        b"|1\r\n+ttl\r\n,1.5\r\n=7\r\ntxt:abc\r\n",
        b">2\r\n$10\r\ninvalidate\r\n*1\r\n$0\r\n\r\n",
    ];

    #[test]
    fn a_frame_ends_at_its_last_byte_however_it_arrives() {
        let mut scanner = Scanner::default();
        for frame in FRAMES {
            for len in 0..frame.len() {
                assert_eq!(scanner.scan(&frame[..len]), Ok(None));
            }
            assert_eq!(scanner.scan(&[frame, &b"+next"[..]].concat()), Ok(Some(frame.len())));
        }
    }

    #[test]
    fn a_frame_can_be_skipped_without_being_kept() {
        for frame in FRAMES {
            let (mut scanner, mut start) = (Scanner::default(), 0);
            for end in 0..frame.len() {
                assert_eq!(scanner.scan(&frame[start..end]), Ok(None));
                start += scanner.forget(end - start);
            }
            assert_eq!(scanner.scan(&frame[start..]), Ok(Some(frame.len() - start)));
        }
    }

    #[test]
    fn depth_costs_no_stack() {
        let frame = [b"*1\r\n".repeat(100_000), b":1\r\n".to_vec()].concat();
        assert_eq!(frame_len(&frame), Some(frame.len()));
    }

    #[test]
    fn other_bytes_are_malformed() {
        for input in [
            "HTTP/1.1 400\r\n",
            "$x\r\n",
            "*-2\r\n",
            "%9223372036854775807\r\n",
            "\r\n",
            "_\r\x01\n",
        ] {
            assert_eq!(Scanner::default().scan(input.as_bytes()), Err(Malformed), "{input:?}");
        }
    }
}
