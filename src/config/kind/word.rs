//! Values of one word. For those that are optional, an empty word means none.

use std::ffi::OsStr;
use std::fmt::Display;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::super::directive::Word;
use super::super::types::{Choice, HIDDEN, KeyspaceEvents, Secret};
use super::super::url::UpstreamUrl;
use super::{Kind, Shape, folded, only};

fn optional(words: &[Word]) -> Option<&[u8]> {
    Some(only(words)).filter(|word| !word.is_empty())
}

fn text(words: &[Word]) -> Result<Option<&str>, &'static str> {
    let text = std::str::from_utf8(only(words)).map_err(|_| "argument must be UTF-8")?;
    Ok(Some(text.trim()).filter(|text| !text.is_empty()))
}

fn shown(value: Option<impl Display>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

pub struct YesNo;

impl Kind<bool> for YesNo {
    fn form(&self) -> String {
        "yes or no".into()
    }

    fn parse(&self, words: &[Word]) -> Result<bool, String> {
        // YAML tools rewrite a bare yes or no as true or false.
        match folded(only(words)).as_str() {
            "yes" | "true" | "on" => Ok(true),
            "no" | "false" | "off" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn show(&self, value: &bool) -> String {
        if *value { "yes" } else { "no" }.into()
    }
}

/// One of an enum's words, or the first of one of these pairs, which stands for the second.
pub struct OneOf(pub &'static [(&'static str, &'static str)]);

impl<T: Choice + Display> Kind<T> for OneOf {
    fn form(&self) -> String {
        T::WORDS.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ")
    }

    fn parse(&self, words: &[Word]) -> Result<T, String> {
        let given = folded(only(words));
        let synonym = self.0.iter().find(|(synonym, _)| *synonym == given);
        let given = synonym.map_or(given.as_str(), |(_, word)| word);
        let found = T::WORDS.iter().find(|(word, _)| *word == given).map(|&(_, value)| value);
        found.ok_or_else(|| {
            format!("argument(s) must be one of the following: {}", Kind::<T>::form(self))
        })
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }
}

pub struct Text;

impl Kind<Option<String>> for Text {
    fn form(&self) -> String {
        "a name".into()
    }

    fn parse(&self, words: &[Word]) -> Result<Option<String>, String> {
        Ok(text(words)?.map(String::from))
    }

    fn show(&self, value: &Option<String>) -> String {
        shown(value.as_ref())
    }
}

pub struct File;

impl Kind<Option<PathBuf>> for File {
    fn form(&self) -> String {
        "a path".into()
    }

    fn parse(&self, words: &[Word]) -> Result<Option<PathBuf>, String> {
        Ok(optional(words).map(|path| OsStr::from_bytes(path).into()))
    }

    fn show(&self, value: &Option<PathBuf>) -> String {
        shown(value.as_ref().map(|path| path.display()))
    }
}

pub struct Password;

impl Kind<Option<Secret>> for Password {
    const SHAPE: Shape = Shape::SecretWord;

    fn form(&self) -> String {
        "a password".into()
    }

    fn parse(&self, words: &[Word]) -> Result<Option<Secret>, String> {
        Ok(optional(words).map(Secret::new))
    }

    fn show(&self, value: &Option<Secret>) -> String {
        shown(value.as_ref().map(|_| HIDDEN))
    }
}

pub struct Url;

impl Kind<Option<UpstreamUrl>> for Url {
    const SHAPE: Shape = Shape::SecretWord;

    fn form(&self) -> String {
        "a URL such as redis://host:6379".into()
    }

    fn parse(&self, words: &[Word]) -> Result<Option<UpstreamUrl>, String> {
        let url = text(words)?.filter(|url| !url.eq_ignore_ascii_case("none"));
        url.map(UpstreamUrl::parse).transpose()
    }

    fn show(&self, value: &Option<UpstreamUrl>) -> String {
        shown(value.as_ref())
    }
}

/// An IP address and a port.
pub struct Endpoint;

impl Kind<Option<SocketAddr>> for Endpoint {
    fn form(&self) -> String {
        "an address such as 127.0.0.1:9121 or [::]:9121, or none".into()
    }

    fn parse(&self, words: &[Word]) -> Result<Option<SocketAddr>, String> {
        let given = folded(only(words));
        let address = match given.rsplit_once(':') {
            None if matches!(given.as_str(), "" | "none") => return Ok(None),
            Some(("" | "*", port)) => format!("0.0.0.0:{port}"),
            Some(("localhost", port)) => format!("127.0.0.1:{port}"),
            _ => given,
        };
        address.parse().map(Some).map_err(|_| "argument must be an IP address and a port".into())
    }

    fn show(&self, value: &Option<SocketAddr>) -> String {
        shown(value.as_ref())
    }
}

pub struct Events;

impl Kind<KeyspaceEvents> for Events {
    fn form(&self) -> String {
        "letters such as KEA".into()
    }

    fn parse(&self, words: &[Word]) -> Result<KeyspaceEvents, String> {
        KeyspaceEvents::parse(only(words))
            .ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into())
    }

    fn show(&self, value: &KeyspaceEvents) -> String {
        value.to_string()
    }
}
