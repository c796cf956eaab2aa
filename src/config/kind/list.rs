//! Values of several words.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::super::directive::Word;
use super::super::file::quote;
use super::super::types::{BindAddress, OutputLimit, OutputLimits};
use super::{Kind, Shape, Size, Time, folded};

fn joined(items: impl Iterator<Item = String>, separator: &str) -> String {
    items.collect::<Vec<_>>().join(separator)
}

pub struct Addresses;

impl Kind<Vec<BindAddress>> for Addresses {
    const SHAPE: Shape = Shape::List;

    fn form(&self) -> String {
        "IP addresses separated by spaces".into()
    }

    fn parse(&self, words: &[Word]) -> Result<Vec<BindAddress>, String> {
        let mut addresses: Vec<BindAddress> = Vec::new();
        for word in words.iter().map(|word| folded(word)).filter(|word| !word.is_empty()) {
            let ip: IpAddr = match word.strip_prefix('-').unwrap_or(&word) {
                "*" => Ipv4Addr::UNSPECIFIED.into(),
                "::*" => Ipv6Addr::UNSPECIFIED.into(),
                "localhost" => Ipv4Addr::LOCALHOST.into(),
                ip => (ip.trim_matches(['[', ']']).parse())
                    .map_err(|_| "an address may have no port and be no host name")?,
            };
            if addresses.iter().all(|address| address.ip != ip) {
                addresses.push(BindAddress { ip, optional: word.starts_with('-') });
            }
            if addresses.len() > 16 {
                return Err("Too many bind addresses specified.".into());
            }
        }
        Ok(addresses)
    }

    fn show(&self, value: &Vec<BindAddress>) -> String {
        let show =
            |bind: &BindAddress| format!("{}{}", if bind.optional { "-" } else { "" }, bind.ip);
        joined(value.iter().map(show), " ")
    }
}

/// CPU numbers, as taskset takes them.
pub struct CpuList;

impl CpuList {
    /// As many as the kernel's `cpu_set_t` holds.
    const CPUS: usize = 1024;

    fn range(text: &str) -> Option<impl Iterator<Item = usize> + use<>> {
        let number = |text: &str| text.parse().ok().filter(|&number| number < Self::CPUS);
        let (range, step) = text.split_once(':').unwrap_or((text, "1"));
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last, step) = (number(first)?, number(last)?, number(step)?);
        (first <= last && step > 0).then(|| (first..=last).step_by(step))
    }
}

impl Kind<Vec<usize>> for CpuList {
    const SHAPE: Shape = Shape::List;

    fn form(&self) -> String {
        "CPUs such as 0,2 or 0-7:2".into()
    }

    fn parse(&self, words: &[Word]) -> Result<Vec<usize>, String> {
        let text = folded(&words.join(&b','));
        let mut seen = [false; Self::CPUS];
        let mut cpus = Vec::new();
        for range in text.split(',').filter(|range| !range.is_empty()) {
            let range = Self::range(range).ok_or("argument must list CPUs from 0 to 1023")?;
            cpus.extend(range.filter(|&cpu| !std::mem::replace(&mut seen[cpu], true)));
        }
        Ok(cpus)
    }

    fn show(&self, value: &Vec<usize>) -> String {
        joined(value.iter().map(usize::to_string), ",")
    }
}

/// Glob patterns. Lines of one source add up, so that a second exclusion does not undo the first.
pub struct Patterns;

impl Kind<Vec<Vec<u8>>> for Patterns {
    const SHAPE: Shape = Shape::List;

    fn form(&self) -> String {
        "glob patterns separated by spaces".into()
    }

    fn parse(&self, words: &[Word]) -> Result<Vec<Vec<u8>>, String> {
        // Taken as one pattern, `a:*,b:*` would silently match neither.
        if words.iter().any(|word| word.windows(2).any(|pair| pair == b"*,")) {
            return Err("a comma does not separate patterns, and one after * is written [,]".into());
        }
        Ok(words.iter().filter(|word| !word.is_empty()).cloned().collect())
    }

    fn show(&self, value: &Vec<Vec<u8>>) -> String {
        joined(value.iter().map(|pattern| quote(pattern)), " ")
    }

    fn update(&self, all: &mut Vec<Vec<u8>>, words: &[Word], repeated: bool) -> Result<(), String> {
        let patterns = self.parse(words)?;
        if !repeated || patterns.is_empty() {
            all.clear();
        }
        all.extend(patterns);
        Ok(())
    }
}

/// Output buffer limits. A class that is not named keeps its limits.
pub struct Limits;

impl Limits {
    fn limit(hard: &[u8], soft: &[u8], seconds: &[u8]) -> Option<OutputLimit> {
        let soft_seconds = folded(seconds).parse().ok().filter(|&n| n <= Time::LONGEST)?;
        Some(OutputLimit { hard: Size::bytes(hard)?, soft: Size::bytes(soft)?, soft_seconds })
    }
}

impl Kind<OutputLimits> for Limits {
    const SHAPE: Shape = Shape::List;

    fn form(&self) -> String {
        "a class, two sizes and seconds, such as pubsub 32mb 8mb 60".into()
    }

    fn parse(&self, words: &[Word]) -> Result<OutputLimits, String> {
        let mut limits = OutputLimits::default();
        self.update(&mut limits, words, false).map(|()| limits)
    }

    fn show(&self, value: &OutputLimits) -> String {
        let show = |(class, limit): (&str, OutputLimit)| {
            format!("{class} {} {} {}", limit.hard, limit.soft, limit.soft_seconds)
        };
        joined([("normal", value.normal), ("pubsub", value.pubsub)].into_iter().map(show), " ")
    }

    fn update(&self, limits: &mut OutputLimits, words: &[Word], _: bool) -> Result<(), String> {
        let (classes @ [_, ..], []) = words.as_chunks::<4>() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in classes {
            let limit = Self::limit(hard, soft, seconds).ok_or(
                "Error in hard, soft or soft_seconds setting in buffer limit configuration.",
            )?;
            match folded(class).as_str() {
                "normal" => limits.normal = limit,
                "pubsub" => limits.pubsub = limit,
                // Every redis.conf has this line, and no client of sidekey is a replica.
                "replica" | "slave" => {}
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into()
                    );
                }
            }
        }
        Ok(())
    }
}
