//! What an operator sees: metrics, the dashboard, alerts, probes, logs and SLOWLOG.

mod admin;
mod dashboard;
mod logs;
mod metrics;
#[path = "../support/mod.rs"]
mod support;

fn repository_file(path: &str) -> String {
    std::fs::read_to_string(support::repository().join(path))
        .expect("the file is in the repository")
}
