//! What is under deploy/, as far as it can be run without a container engine, and shutting down.

mod container;
mod kubernetes;
mod shutdown;
#[path = "../support/mod.rs"]
mod support;

use std::path::Path;
use std::process::Command;

use serde_json::Value as Json;
use support::{repository, tool};

/// Runs a tool in the repository's root, and returns what it printed.
#[track_caller]
fn run(name: &str, args: &[&str]) -> String {
    let mut command = Command::new(tool(name));
    let output = command.args(args).current_dir(repository()).output().expect("run the tool");
    let [stdout, stderr] = [output.stdout, output.stderr].map(String::from_utf8);
    let stdout = stdout.expect("the output is UTF-8");
    assert!(output.status.success(), "{name} {args:?}: {stdout} {stderr:?}");
    stdout
}

fn yaml_documents(path: &Path) -> Vec<Json> {
    let script =
        "import json, sys, yaml; print(json.dumps([*yaml.safe_load_all(open(sys.argv[1]))]))";
    serde_json::from_str(&run("python", &["-c", script, utf8(path)])).expect("Python wrote JSON")
}

fn utf8(path: &Path) -> &str {
    path.to_str().expect("the path is UTF-8")
}

/// The elements of a list that may be absent.
fn items(list: &Json) -> &[Json] {
    list.as_array().map_or(&[], Vec::as_slice)
}

#[track_caller]
fn text(value: &Json) -> &str {
    value.as_str().expect("a string")
}

const IMAGE: &str = concat!("sidekey:", env!("CARGO_PKG_VERSION"));
