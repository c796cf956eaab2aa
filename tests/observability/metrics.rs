//! The metric families and the alert rules, against promtool and the docs.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use crate::repository_file;
use crate::support::{Process, Redis, Sidekey, repository, tool};

/// Each family's name, type and labels, as the first three columns of docs/metrics.md have them.
fn families(scrape: &str) -> BTreeSet<String> {
    let describe = |family: &str| {
        let mut lines = family.lines().skip(1);
        let (name, kind) = lines.next()?.strip_prefix("# TYPE ")?.split_once(' ')?;
        let mut labels = BTreeMap::<&str, Vec<&str>>::new();
        let pairs = lines.filter_map(|line| Some(line.split_once('{')?.1.split_once('}')?.0));
        for (label, value) in
            pairs.flat_map(|pairs| pairs.split(',')).flat_map(|p| p.split_once('='))
        {
            let (values, value) = (labels.entry(label).or_default(), value.trim_matches('"'));
            if !["thread", "version"].contains(&label) && !values.contains(&value) {
                values.push(value);
            }
        }
        labels.remove("le");
        let labels = labels.iter().map(|(label, values)| match &values[..] {
            [] => format!("`{label}`"),
            _ => format!("`{label}`: {}", values.join(", ")),
        });
        Some(format!("| `{name}` | {kind} | {} ", Vec::from_iter(labels).join("; ")))
    };
    let families = scrape.split("# HELP ").skip(1);
    families.map(|family| describe(family).expect("a family has a type")).collect()
}

#[test]
fn the_reference_lists_exactly_what_is_exported_from_the_start() {
    let page = repository_file("docs/metrics.md");
    let rows = page.lines().filter(|line| line.starts_with("| `"));
    let documented: BTreeSet<String> =
        rows.map(|row| Vec::from_iter(row.split('|').take(4)).join("|")).collect();
    let redis = Redis::start();
    for sidekey in [Sidekey::start(&[]), Sidekey::in_front_of(&redis, &[])] {
        let exported = families(&sidekey.metrics().text);
        let undocumented = Vec::from_iter(exported.difference(&documented));
        let missing = Vec::from_iter(documented.difference(&exported));
        assert!(exported == documented, "not in the docs: {undocumented:#?}\ngone: {missing:#?}");
    }
}

#[test]
fn promtool_finds_nothing_wrong_with_a_scrape() {
    let redis = Redis::start();
    let sidekey = Sidekey::in_front_of(&redis, &["--io-threads", "2"]);
    assert_eq!(sidekey.client().pipeline(&["SET k v", "GET k"])[1], "v");
    let scrape = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&scrape, sidekey.metrics().text).unwrap();
    let mut command = Command::new(tool("promtool"));
    let mut promtool =
        Process::spawn_with_input(command.args(["check", "metrics"]), scrape.reopen().unwrap());
    assert!(promtool.wait_for_exit().success());
    assert_eq!(promtool.log(), "");
}

#[test]
fn each_alert_fires_stays_quiet_and_has_advice() {
    let cases = "tests/observability/alerts_test.yml";
    let mut command = Command::new(tool("promtool"));
    let mut promtool =
        Process::spawn(command.args(["test", "rules"]).arg(repository().join(cases)));
    assert!(promtool.wait_for_exit().success());

    let names = |path, marker| -> Vec<String> {
        let text = repository_file(path);
        text.lines().filter_map(|line| Some(line.split_once(marker)?.1.into())).collect()
    };
    let alerts = names("dashboards/alerts.yml", "- alert: Sidekey");
    assert!(!alerts.is_empty());
    assert_eq!(names(cases, "- name: Sidekey"), alerts);
    assert_eq!(names("docs/operations.md", "### Sidekey"), alerts);
}

/// The cases above feed the rules made-up series, which would hide a misspelt name.
#[test]
fn alerts_use_series_that_exist() {
    let scrape = Sidekey::start(&[]).metrics();
    let rules = repository_file("dashboards/alerts.yml");
    assert!(rules.contains("sidekey_"));
    for series in rules.split("sidekey_").skip(1) {
        let end =
            series.find(|letter: char| !letter.is_ascii_lowercase() && letter != '_').unwrap();
        let (name, rest) = series.split_at(end);
        let selector = rest.strip_prefix('{').and_then(|rest| rest.split_once("\"}"));
        let label = selector.and_then(|(selector, _)| selector.split_once("=\""));
        let label = label.map(|(label, value)| (label.trim_end_matches('!'), value));
        assert!(scrape.get(name, label.as_slice()) >= 0.0);
    }
}
