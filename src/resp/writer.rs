//! Appends replies, in either protocol, and requests to a buffer.

/// The protocol version that a connection speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    pub fn version(self) -> i64 {
        match self {
            Self::Resp2 => 2,
            Self::Resp3 => 3,
        }
    }
}

/// Writes RESP3 types, or what Redis sends in their place to a RESP2 client.
pub struct Reply<'a> {
    pub out: &'a mut Vec<u8>,
    pub protocol: Protocol,
    /// Once `out` is longer than this, strings are left out, and the reply must be discarded.
    pub limit: usize,
    pub is_cut: bool,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { out, protocol, limit: usize::MAX, is_cut: false }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.out.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// `text` starts with its code, as in `ERR syntax error`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(count) => self.count(count),
            Err(_) => number_line(self.out, b':', value),
        }
    }

    #[inline]
    pub fn count(&mut self, value: usize) {
        header(self.out, b':', value);
    }

    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        if self.out.len() > self.limit {
            self.is_cut = true;
        } else {
            bulk(self.out, value.as_ref());
        }
    }

    #[inline]
    pub fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    #[inline]
    pub fn null(&mut self) {
        self.out.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.out.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    /// A double that the caller has already formatted.
    pub fn double_text(&mut self, text: impl AsRef<[u8]>) {
        if self.is_resp3() { self.line(b',', text.as_ref()) } else { self.bulk(text) }
    }

    /// Plain text meant for people, as INFO's is.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        header(self.out, b'=', text.len() + 4);
        self.out.extend_from_slice(b"txt:");
        self.out.extend_from_slice(text);
        self.out.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        header(self.out, b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { header(self.out, b'%', pairs) } else { self.array(pairs * 2) }
    }

    pub fn set(&mut self, len: usize) {
        if self.is_resp3() { header(self.out, b'~', len) } else { self.array(len) }
    }

    pub fn push(&mut self, len: usize) {
        if self.is_resp3() { header(self.out, b'>', len) } else { self.array(len) }
    }

    /// An array whose length is known only once `elements` has written them and counted.
    pub fn counted_array(&mut self, elements: impl FnOnce(&mut Self) -> usize) {
        let start = self.out.len();
        let len = elements(self);
        let end = self.out.len();
        self.array(len);
        let header_len = self.out.len() - end;
        self.out[start..].rotate_right(header_len);
    }

    /// Line breaks become spaces, so that a client's text cannot start a frame of its own.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.out.push(kind);
        self.out.extend(text.iter().map(|&b| if matches!(b, b'\r' | b'\n') { b' ' } else { b }));
        self.out.extend_from_slice(b"\r\n");
    }
}

/// Appends `args` as one multibulk request.
pub fn encode_request(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    header(out, b'*', args.len());
    for arg in args {
        bulk(out, arg.as_ref());
    }
}

#[inline]
fn header(out: &mut Vec<u8>, kind: u8, number: usize) {
    // A copy of a fixed size is a store or two, where one of any size is a call.
    let digit = |place: usize| b'0' + (number / place % 10) as u8;
    match number {
        ..10 => out.extend_from_slice(&[kind, digit(1), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(10), digit(1), b'\r', b'\n']),
        100..1000 => out.extend_from_slice(&[kind, digit(100), digit(10), digit(1), b'\r', b'\n']),
        _ => number_line(out, kind, number),
    }
}

fn number_line(out: &mut Vec<u8>, kind: u8, number: impl itoa::Integer) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn bulk(out: &mut Vec<u8>, value: &[u8]) {
    out.reserve(value.len() + 25);
    header(out, b'$', value.len());
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}
