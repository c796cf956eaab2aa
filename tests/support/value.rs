//! A parsed reply. It shares no code with sidekey's own reader, so that it can judge it.

use std::fmt;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    Simple(String),
    Error(String),
    Int(i64),
    Bulk(Vec<u8>),
    /// `_`, `$-1` or `*-1`. Compare frames to tell them apart.
    Nil,
    Bool(bool),
    Double(String),
    BigNumber(String),
    /// Without its `txt:` prefix.
    Verbatim(String),
    Array(Vec<Value>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    Map(Vec<(Value, Value)>),
}

impl Value {
    /// Parses exactly one whole frame. Attributes are skipped.
    pub fn parse(mut frame: &[u8]) -> Value {
        let value = take(&mut frame);
        assert!(frame.is_empty(), "bytes after the frame: {}", frame.escape_ascii());
        value
    }

    pub fn bulk(bytes: impl AsRef<[u8]>) -> Value {
        Value::Bulk(bytes.as_ref().to_vec())
    }

    /// An array of bulk strings.
    pub fn bulks(items: &[impl AsRef<[u8]>]) -> Value {
        Value::Array(items.iter().map(Value::bulk).collect())
    }

    /// The content of any kind of string. An error is not one.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Value::Bulk(bytes) => Some(bytes),
            Value::Simple(text)
            | Value::Double(text)
            | Value::BigNumber(text)
            | Value::Verbatim(text) => Some(text.as_bytes()),
            _ => None,
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        let Some(bytes) = self.as_bytes() else { panic!("expected a string, got {self:?}") };
        String::from_utf8_lossy(bytes).into_owned()
    }

    /// An integer, or a string that holds one.
    #[track_caller]
    pub fn int(&self) -> i64 {
        match self {
            Value::Int(number) => *number,
            _ => {
                self.text().parse().unwrap_or_else(|_| panic!("expected an integer, got {self:?}"))
            }
        }
    }

    #[track_caller]
    pub fn items(&self) -> &[Value] {
        match self {
            Value::Array(items) | Value::Set(items) | Value::Push(items) => items,
            _ => panic!("expected a list, got {self:?}"),
        }
    }

    /// A field of a map, or of the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn field(&self, name: &str) -> Option<&Value> {
        match self {
            Value::Map(pairs) => pairs.iter().find(|(key, _)| *key == name).map(|(_, value)| value),
            _ => self.items().chunks_exact(2).find(|pair| pair[0] == name).map(|pair| &pair[1]),
        }
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Value::Error(_))
    }

    #[track_caller]
    pub fn error(&self) -> &str {
        let Value::Error(text) = self else { panic!("expected an error, got {self:?}") };
        text
    }
}

fn take(input: &mut &[u8]) -> Value {
    let end = memchr::memmem::find(input, b"\r\n").expect("a whole frame");
    let (kind, line) = (input[0], String::from_utf8_lossy(&input[1..end]).into_owned());
    *input = &input[end + 2..];
    let number = || line.parse::<i64>().unwrap_or_else(|_| panic!("{line:?} is not a number"));
    match kind {
        b'+' => Value::Simple(line),
        b'-' => Value::Error(line),
        b',' => Value::Double(line),
        b'(' => Value::BigNumber(line),
        b':' => Value::Int(number()),
        b'#' => Value::Bool(line == "t"),
        b'_' => Value::Nil,
        b'$' | b'*' if line == "-1" => Value::Nil,
        b'$' => Value::bulk(take_blob(input, number())),
        b'!' => Value::Error(String::from_utf8_lossy(take_blob(input, number())).into()),
        b'=' => Value::Verbatim(String::from_utf8_lossy(&take_blob(input, number())[4..]).into()),
        b'*' => Value::Array(take_many(input, number())),
        b'~' => Value::Set(take_many(input, number())),
        b'>' => Value::Push(take_many(input, number())),
        b'%' => Value::Map((0..number()).map(|_| (take(input), take(input))).collect()),
        b'|' => {
            take_many(input, number() * 2);
            take(input)
        }
        _ => panic!("no reply starts with {:?}", kind as char),
    }
}

fn take_many(input: &mut &[u8], count: i64) -> Vec<Value> {
    let mut items = Vec::new();
    for _ in 0..count {
        items.push(take(input));
    }
    items
}

fn take_blob<'a>(input: &mut &'a [u8], length: i64) -> &'a [u8] {
    let (blob, rest) = input.split_at(length as usize);
    *input = rest.strip_prefix(b"\r\n").expect("CRLF after a string");
    blob
}

impl PartialEq<&str> for Value {
    fn eq(&self, text: &&str) -> bool {
        self.as_bytes() == Some(text.as_bytes())
    }
}

impl PartialEq<i64> for Value {
    fn eq(&self, number: &i64) -> bool {
        matches!(self, Value::Int(own) if own == number)
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Simple(text) => write!(f, "+{text}"),
            Value::Error(text) => write!(f, "-{text}"),
            Value::Int(number) => write!(f, "{number}"),
            Value::Bulk(bytes) if bytes.len() > 400 => {
                write!(f, "\"{}\"... ({} bytes)", bytes[..400].escape_ascii(), bytes.len())
            }
            Value::Bulk(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
            Value::Nil => write!(f, "nil"),
            Value::Bool(truth) => write!(f, "{truth}"),
            Value::Double(text) => write!(f, "double({text})"),
            Value::BigNumber(text) => write!(f, "big({text})"),
            Value::Verbatim(text) => write!(f, "verbatim({text:?})"),
            Value::Array(items) => write!(f, "{items:?}"),
            Value::Set(items) => write!(f, "set{items:?}"),
            Value::Push(items) => write!(f, "push{items:?}"),
            Value::Map(pairs) => {
                f.debug_map().entries(pairs.iter().map(|(key, value)| (key, value))).finish()
            }
        }
    }
}
