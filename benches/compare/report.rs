//! The results as Markdown: printed as they come, and saved after each scenario.

use std::fmt::Write;
use std::path::PathBuf;
use std::{fs, io};

use crate::chart::{self, Panel};
use crate::contest::Score;
use crate::scenarios::Scenario;
use crate::workload::Workload;
use crate::{Bench, servers, system};

/// A heading, and the cell for a score beside the table's first score.
pub struct Column(pub &'static str, pub fn(&Score, &Score) -> String);

pub const RATE: Column = Column("ops/s", |score, _| format!("{:.0}", score.rate));
pub const CPU: Column = Column("CPU µs/op", |score, _| figure(score.cpu));
pub const CPU_RATIO: Column =
    Column("CPU ratio", |score, first| figure(score.cpu / first.cpu) + "×");
pub const MAIN_THREAD_CPU: Column =
    Column("main thread µs/op", |score, _| figure(score.main_thread_cpu));
pub const IO_THREADS_CPU: Column =
    Column("IO threads µs/op", |score, _| figure(score.io_threads_cpu));
pub const UPSTREAM_CPU: Column =
    Column("Redis's CPU µs/op", |score, _| figure(score.upstream_cpu));
pub const LOAD_CPU: Column = Column("load's CPU µs/op", |score, _| figure(score.load_cpu));
pub const P50: Column = Column("p50 µs", |score, _| figure(score.p50));
pub const P99: Column = Column("p99 µs", |score, _| figure(score.p99));
pub const RSS: Column = Column("RSS MB", |score, _| figure(megabytes(score.rss)));
pub const HITS: Column = Column("hits", |score, _| {
    score.hit_ratio.map_or(String::new(), |ratio| format!("{:.1}%", ratio * 100.0))
});
pub const USUAL: &[Column] = &[RATE, CPU, CPU_RATIO, P50, P99, RSS, LOAD_CPU];

#[derive(Clone, Copy)]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
}

pub struct Report {
    text: String,
    targets: Vec<Vec<String>>,
    panels: Vec<Panel>,
    scenario: &'static str,
    directory: PathBuf,
}

impl Report {
    pub fn new(bench: &Bench) -> io::Result<Report> {
        let Bench { options, cores } = bench;
        let directory = options.output.clone();
        fs::create_dir_all(&directory)?;
        let mut report = Report {
            text: String::new(),
            targets: Vec::new(),
            panels: Vec::new(),
            scenario: "",
            directory,
        };
        report.paragraph("# Benchmark");
        report.paragraph(&format!("{}.\n{}.", system::describe()?, servers::versions(bench)?));
        report.paragraph(&format!(
            "Cores: server {:?}, load {:?}, upstream {:?}, server with IO threads {:?}.\n\
             Each figure is the median of {} runs of {:?}.",
            cores.server,
            cores.load,
            cores.upstream,
            cores.threaded_server,
            options.rounds,
            options.run_time
        ));
        if cfg!(debug_assertions) {
            report.paragraph("**This is a debug build: its figures mean nothing.**");
        }
        Ok(report)
    }

    pub fn section(&mut self, scenario: &Scenario) {
        self.scenario = scenario.name;
        self.paragraph(&format!("## {} (`{}`)", scenario.title, scenario.name));
    }

    pub fn paragraph(&mut self, text: &str) {
        println!("{text}\n");
        self.text += text;
        self.text += "\n\n";
    }

    pub fn table(&mut self, headings: &[&str], rows: &[Vec<String>]) {
        self.paragraph(&table(headings, rows));
    }

    pub fn scores(&mut self, workload: Workload, columns: &[Column], scores: &[Score]) {
        self.paragraph(&format!("{}:", workload.describe()));
        let headings: Vec<_> =
            ["server"].into_iter().chain(columns.iter().map(|column| column.0)).collect();
        let row = |score: &Score| {
            [score.name.clone()]
                .into_iter()
                .chain(columns.iter().map(|column| column.1(score, &scores[0])))
                .collect()
        };
        self.table(&headings, &scores.iter().map(row).collect::<Vec<_>>());
    }

    /// Adds the scores' CPU per operation to the chart.
    pub fn chart(&mut self, title: &str, scores: &[Score]) {
        let bars = scores.iter().map(|score| (score.name.clone(), score.cpu)).collect();
        self.panels.push(Panel { title: title.to_owned(), bars });
    }

    pub fn target(&mut self, what: &str, measured: f64, goal: Goal) {
        let (is_met, goal) = match goal {
            Goal::AtMost(bound) => (measured <= bound, format!("at most {}", figure(bound))),
            Goal::AtLeast(bound) => (measured >= bound, format!("at least {}", figure(bound))),
        };
        let verdict = if is_met { "met" } else { "MISSED" };
        self.targets.push(vec![
            format!("`{}`: {what}", self.scenario),
            goal,
            figure(measured),
            verdict.to_owned(),
        ]);
    }

    pub fn summary(&self) -> String {
        if self.targets.is_empty() {
            return String::new();
        }
        format!(
            "## Targets\n\n{}\n",
            table(&["what", "target", "measured", "result"], &self.targets)
        )
    }

    pub fn save(&self) -> io::Result<()> {
        if !self.panels.is_empty() {
            fs::write(self.directory.join("chart.svg"), chart::draw(&self.panels))?;
        }
        fs::write(self.directory.join("report.md"), self.text.clone() + &self.summary())
    }
}

/// Three significant digits, or the whole number.
pub fn figure(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().filter(|&&bound| value.abs() < bound).count();
    format!("{value:.decimals$}")
}

pub fn megabytes(bytes: usize) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

/// Padded, so that it reads in a terminal too. All columns but the first align right.
fn table(headings: &[&str], rows: &[Vec<String>]) -> String {
    let headings: Vec<String> = headings.iter().map(|heading| heading.to_string()).collect();
    let width = |column: usize| {
        rows.iter().chain([&headings]).map(|row| row[column].chars().count()).fold(3, usize::max)
    };
    let rule: Vec<String> = (0..headings.len())
        .map(|column| "-".repeat(width(column) - 1) + if column == 0 { "-" } else { ":" })
        .collect();
    let line = |cells: &Vec<String>| {
        let mut line = format!("| {:1$} |", cells[0], width(0));
        for (column, cell) in cells.iter().enumerate().skip(1) {
            let _ = write!(line, " {cell:>0$} |", width(column));
        }
        line
    };
    [&headings, &rule].into_iter().chain(rows).map(line).collect::<Vec<_>>().join("\n")
}
