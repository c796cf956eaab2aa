//! The syntax of redis.conf, in whatever encoding an editor left it.

use std::borrow::Cow;

use super::ConfigError;
use super::directive::{Directive, Origin, Word};

/// Turns a file's bytes into directives. `path` serves only for messages.
pub fn parse(path: &str, bytes: &[u8]) -> Result<Vec<Directive>, ConfigError> {
    let text = decode(bytes).map_err(|reason| ConfigError(format!("{path}: {reason}")))?;
    let mut directives = Vec::new();
    for (index, line) in lines(&text).enumerate() {
        let line = skip_blanks(line);
        if line.is_empty() || line.starts_with(b"#") {
            continue;
        }
        let origin = Origin::File { path: path.into(), line: index + 1 };
        let (words, doubt) = split(line, true).map_err(|reason| origin.error(reason))?;
        if let Some((name, values)) = words.split_first() {
            directives.push(Directive { doubt, ..Directive::new(origin, name, values.to_vec()) });
        }
    }
    Ok(directives)
}

/// Splits a list that came as one string, by the file's rules of quoting.
pub fn split_words(text: &[u8]) -> Result<Vec<Word>, &'static str> {
    split(text, false).map(|(words, _)| words)
}

/// Writes `word` so that `split_words` reads it back.
pub fn quote(word: &[u8]) -> String {
    let plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'#".contains(byte);
    if !word.is_empty() && word.iter().all(plain) {
        return String::from_utf8_lossy(word).into_owned();
    }
    format!("\"{}\"", word.escape_ascii())
}

/// Converts UTF-16 to UTF-8. Other bytes stay as they are, so a comment may be in any code page.
fn decode(bytes: &[u8]) -> Result<Cow<'_, [u8]>, &'static str> {
    const NOT_TEXT: &str = "this is not text in UTF-8 or UTF-16; save it as UTF-8";
    // With no byte-order mark, UTF-16 shows in the zero half of its first, ASCII, character.
    let unit: Option<fn([u8; 2]) -> u16> = match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => Some(u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    let text = match (unit, bytes.as_chunks::<2>()) {
        (None, _) => Cow::Borrowed(bytes),
        (Some(unit), (pairs, [])) => {
            let letters = char::decode_utf16(pairs.iter().map(|&pair| unit(pair)));
            Cow::Owned(letters.collect::<Result<String, _>>().map_err(|_| NOT_TEXT)?.into_bytes())
        }
        (Some(_), _) => return Err(NOT_TEXT),
    };
    if text.contains(&0) { Err(NOT_TEXT) } else { Ok(text) }
}

/// Lines end in LF, CRLF or CR.
fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
        .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'))
}

/// Besides ASCII's blanks, what editors and web pages put in unseen: DOS's end-of-file mark,
/// the byte-order mark, and the no-break and zero-width spaces.
fn strip_blank(text: &[u8]) -> Option<&[u8]> {
    const BLANKS: [&str; 10] =
        [" ", "\t", "\r", "\n", "\x0b", "\x0c", "\x1a", "\u{feff}", "\u{a0}", "\u{200b}"];
    BLANKS.iter().find_map(|blank| text.strip_prefix(blank.as_bytes()))
}

fn skip_blanks(mut text: &[u8]) -> &[u8] {
    while let Some(rest) = strip_blank(text) {
        text = rest;
    }
    text
}

fn ends_word(text: &[u8]) -> bool {
    text.is_empty() || strip_blank(text).is_some()
}

/// The words of a line, and a reason to doubt them. With `comments`, a lone `#` ends the line;
/// one that is part of a word may be part of a password.
fn split(line: &[u8], comments: bool) -> Result<(Vec<Word>, Option<&'static str>), &'static str> {
    let mut words = Vec::new();
    let mut doubt = None;
    let mut rest = skip_blanks(line);
    while !rest.is_empty() {
        if comments && rest.strip_prefix(b"#").is_some_and(ends_word) {
            break;
        }
        let (word, after) = read_word(rest)?;
        let written = &rest[..rest.len() - after.len()];
        match std::str::from_utf8(written) {
            Err(_) => {
                doubt = Some(
                    "is in an unknown code page; save the file as UTF-8, \
                     or write the bytes as \"\\xNN\"",
                );
            }
            Ok(text) if text.starts_with(['“', '”', '„', '‘', '’']) => {
                doubt = Some("has typographic quotes; use straight ones (\")");
            }
            Ok(_) => {}
        }
        words.push(word);
        rest = skip_blanks(after);
    }
    Ok((words, doubt))
}

fn read_word(mut rest: &[u8]) -> Result<(Word, &[u8]), &'static str> {
    let mut word = Vec::new();
    while let Some((&byte, after)) = rest.split_first().filter(|_| !ends_word(rest)) {
        if byte == b'"' || byte == b'\'' {
            rest = read_quoted(byte, after, &mut word)?;
            if !ends_word(rest) {
                return Err("text follows a closing quote; put the whole value in quotes");
            }
        } else {
            word.push(byte);
            rest = after;
        }
    }
    Ok((word, rest))
}

/// Appends what stands before the closing `quote`, and returns what follows it.
fn read_quoted<'a>(
    quote: u8,
    mut rest: &'a [u8],
    word: &mut Word,
) -> Result<&'a [u8], &'static str> {
    loop {
        let (byte, after) = match rest {
            [] => return Err("a quote is not closed; close it, or write it as \\\" inside quotes"),
            [byte, after @ ..] if *byte == quote => return Ok(after),
            [b'\\', byte, after @ ..] if *byte == quote => (quote, after),
            [b'\\', byte, after @ ..] if quote == b'"' => unescape(*byte, after),
            [byte, after @ ..] => (*byte, after),
        };
        word.push(byte);
        rest = after;
    }
}

fn unescape(letter: u8, rest: &[u8]) -> (u8, &[u8]) {
    let digit = |index| rest.get(index).and_then(|&byte: &u8| char::from(byte).to_digit(16));
    match (letter, digit(0), digit(1)) {
        (b'x', Some(high), Some(low)) => ((high * 16 + low) as u8, &rest[2..]),
        (b'n', ..) => (b'\n', rest),
        (b'r', ..) => (b'\r', rest),
        (b't', ..) => (b'\t', rest),
        (b'a', ..) => (7, rest),
        (b'b', ..) => (8, rest),
        _ => (letter, rest),
    }
}
