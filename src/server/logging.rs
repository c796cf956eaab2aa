//! The log: one line per event on standard error, as text or JSON.
//!
//! A warning or error that repeats is rate-limited by its place in the code, so that an outage
//! or a misbehaving client can neither fill a disk nor bury other lines.

use std::collections::HashMap;
use std::fmt::{self, Write};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields, MakeWriter};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{Registry, reload};

use crate::config::{LogFormat, LogLevel, Settings};

/// A call site may log this many lines at once, and after that one per `INTERVAL`.
const BURST: u32 = 10;
const INTERVAL: Duration = Duration::from_secs(5);

type LevelHandle = reload::Handle<LevelFilter, Registry>;

static LEVEL: OnceLock<LevelHandle> = OnceLock::new();

/// Only the first call in a process has an effect.
pub fn init(settings: &Settings) {
    let (subscriber, level) = subscriber(settings, std::io::stderr);
    if tracing::subscriber::set_global_default(subscriber).is_ok() {
        LEVEL.get_or_init(|| level);
    }
}

pub fn set_level(settings: &Settings) {
    if let Some(level) = LEVEL.get() {
        level.reload(filter(settings.loglevel)).expect("the global subscriber is never dropped");
    }
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    }
}

fn subscriber<W>(settings: &Settings, output: W) -> (impl Subscriber + use<W>, LevelHandle)
where
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    let (level, handle) = reload::Layer::new(filter(settings.loglevel));
    let lines = tracing_subscriber::fmt::layer()
        // Reporting a failed write would be another write, and that one panics.
        .log_internal_errors(false)
        .event_format(Lines { format: settings.log_format, sites: Mutex::default() })
        .with_writer(output);
    (Registry::default().with(level).with(lines), handle)
}

/// One call site's allowance.
struct Site {
    /// When the whole burst will be available again.
    rested_at: Instant,
    suppressed: u64,
}

impl Site {
    /// `None` suppresses the line. Otherwise, the number suppressed since the last that was not.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        let rested_at = self.rested_at.max(now) + INTERVAL;
        if rested_at > now + INTERVAL * BURST {
            self.suppressed += 1;
            return None;
        }
        self.rested_at = rested_at;
        Some(std::mem::take(&mut self.suppressed))
    }
}

struct Lines {
    format: LogFormat,
    sites: Mutex<HashMap<Identifier, Site>>,
}

impl Lines {
    fn admit(&self, event: &Event) -> Option<u64> {
        if !matches!(*event.metadata().level(), Level::WARN | Level::ERROR) {
            return Some(0);
        }
        let now = Instant::now();
        let mut sites = self.sites.lock().unwrap_or_else(PoisonError::into_inner);
        let site = sites.entry(event.metadata().callsite());
        site.or_insert(Site { rested_at: now, suppressed: 0 }).admit(now)
    }
}

impl<S, N> FormatEvent<S, N> for Lines
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, _: &FmtContext<S, N>, mut out: Writer, event: &Event) -> fmt::Result {
        let Some(suppressed) = self.admit(event) else { return Ok(()) };
        let mut record = Record::default();
        event.record(&mut record);
        if suppressed > 0 {
            record.fields.push(("suppressed", suppressed.to_string()));
        }
        let mut time = String::new();
        SystemTime.format_time(&mut Writer::new(&mut time))?;
        let (level, message) = (event.metadata().level(), &record.message);
        match self.format {
            LogFormat::Text => {
                write!(out, "{time} {level:5} {}", Escaped { text: message, quoted: false })?;
                for (name, value) in &record.fields {
                    write!(out, " {name}={value}")?;
                }
                writeln!(out)
            }
            LogFormat::Json => {
                let message = Escaped { text: message, quoted: true };
                write!(out, r#"{{"timestamp":"{time}","level":"{level}","message":{message}"#)?;
                for (name, value) in &record.fields {
                    write!(out, r#","{name}":{value}"#)?;
                }
                writeln!(out, "}}")
            }
        }
    }
}

#[derive(Default)]
struct Record {
    message: String,
    /// The values are JSON, which serves the text format too.
    fields: Vec<(&'static str, String)>,
}

impl Visit for Record {
    fn record_str(&mut self, field: &Field, text: &str) {
        match field.name() {
            "message" => self.message = text.into(),
            name => self.fields.push((name, Escaped { text, quoted: true }.to_string())),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.fields.push((field.name(), value.to_string()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.fields.push((field.name(), value.to_string()));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.fields.push((field.name(), value.to_string()));
    }
}

/// Text that can neither start a line nor steer a terminal. `quoted` makes it a JSON string.
struct Escaped<'a> {
    text: &'a str,
    quoted: bool,
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quote = if self.quoted { "\"" } else { "" };
        f.write_str(quote)?;
        for letter in self.text.chars() {
            // Unicode's line separators, and the marks that reverse the text after them.
            let steers = matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            match letter {
                '"' | '\\' if self.quoted => write!(f, "\\{letter}")?,
                '\n' => f.write_str("\\n")?,
                '\r' => f.write_str("\\r")?,
                _ if letter.is_control() || steers => write!(f, "\\u{:04x}", u32::from(letter))?,
                _ => f.write_char(letter)?,
            }
        }
        f.write_str(quote)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\r\nb\x1b[2J\"\\\u{9b}\u{202e}é";

    fn logged(log_format: LogFormat, events: impl FnOnce(&LevelHandle)) -> Vec<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        let settings = Settings { log_format, ..Settings::default() };
        let (subscriber, level) = subscriber(&settings, file.reopen().unwrap());
        tracing::subscriber::with_default(subscriber, || events(&level));
        std::fs::read_to_string(file).unwrap().lines().map(String::from).collect()
    }

    #[test]
    fn text_keeps_an_event_on_one_line() {
        let lines =
            logged(LogFormat::Text, |_| tracing::info!(name = %HOSTILE, n = 3, "{HOSTILE}"));
        assert_eq!(lines.len(), 1);
        assert_eq!(
            lines[0].split_once(' ').unwrap().1,
            r#"INFO  a\r\nb\u001b[2J"\\u009b\u202eé name="a\r\nb\u001b[2J\"\\\u009b\u202eé" n=3"#
        );
    }

    #[test]
    fn json_reads_back_as_what_was_logged() {
        let lines = logged(LogFormat::Json, |_| {
            tracing::warn!(name = HOSTILE, n = -3, up = true, "{HOSTILE}");
        });
        let mut line: serde_json::Value = serde_json::from_str(&lines[0]).unwrap();
        assert!(line["timestamp"].take().as_str().unwrap().ends_with('Z'));
        let expected = serde_json::json!({
            "timestamp": null, "level": "WARN", "message": HOSTILE,
            "name": HOSTILE, "n": -3, "up": true,
        });
        assert_eq!(line, expected);
    }

    #[test]
    fn a_flood_at_one_site_leaves_the_others_alone() {
        let lines = logged(LogFormat::Text, |_| {
            (0..100).for_each(|attempt| tracing::error!("flood {attempt}"));
            tracing::error!("other");
            (0..100).for_each(|_| tracing::info!("notice"));
        });
        let count = |text| lines.iter().filter(|line| line.contains(text)).count();
        assert_eq!([count("flood"), count("other"), count("notice")], [BURST as usize, 1, 100]);
    }

    #[test]
    fn the_next_line_counts_those_suppressed() {
        let start = Instant::now();
        let mut site = Site { rested_at: start, suppressed: 0 };
        let burst = |site: &mut Site, now| (0..25).filter_map(|_| site.admit(now)).collect();
        let admitted: [Vec<u64>; 3] = [0, 1, 100].map(|n| burst(&mut site, start + INTERVAL * n));
        assert_eq!(admitted, [vec![0; 10], vec![15], [vec![24], vec![0; 9]].concat()]);
    }

    #[test]
    fn the_level_changes_live() {
        let lines = logged(LogFormat::Text, |level| {
            for loglevel in [LogLevel::Notice, LogLevel::Verbose, LogLevel::Nothing] {
                level.reload(filter(loglevel)).unwrap();
                tracing::debug!("at {loglevel}");
            }
        });
        assert!(matches!(&lines[..], [line] if line.ends_with("DEBUG at verbose")), "{lines:?}");
    }
}
