//! A child process with a captured log, and what /proc says about it.

use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process as os;
use tempfile::NamedTempFile;

use super::wait::{PATIENCE, holds_within};

#[derive(Clone, Copy, Debug)]
pub enum Signal {
    Term,
    Int,
    Hup,
    Stop,
    Cont,
}

/// Killed on drop. If the test is failing by then, the end of the log is printed.
pub struct Process {
    name: String,
    child: Child,
    log: NamedTempFile,
}

impl Process {
    /// Starts the command with its standard output and error going to the log.
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Process {
        Process::spawn_with_input(command, Stdio::null())
    }

    #[track_caller]
    pub fn spawn_with_input(command: &mut Command, input: impl Into<Stdio>) -> Process {
        let name =
            format!("{:?} {:?}", command.get_program(), command.get_args().collect::<Vec<_>>());
        let log = NamedTempFile::new().expect("create a log file");
        let output = || log.as_file().try_clone().expect("share the log file");
        match command.stdin(input).stdout(output()).stderr(output()).spawn() {
            Ok(child) => Process { name, child, log },
            Err(error) => panic!("cannot start {name}: {error}"),
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).expect("read the log")).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        super::wait_until(&format!("the log holds {text:?}"), || self.log().contains(text));
    }

    pub fn is_running(&mut self) -> bool {
        self.exit_status().is_none()
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("ask for the child's status")
    }

    /// Waits until a server answers, and fails at once if it exits instead.
    #[track_caller]
    pub fn wait_until_ready(&mut self, mut is_ready: impl FnMut(&Process) -> bool) {
        let settled = holds_within(PATIENCE, || !self.is_running() || is_ready(self));
        if let Some(status) = self.exit_status() {
            panic!("{} ended at start-up with {status}", self.name);
        }
        assert!(settled, "{} was not ready after {PATIENCE:?}", self.name);
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        self.wait_for_exit_within(PATIENCE)
    }

    #[track_caller]
    pub fn wait_for_exit_within(&mut self, limit: Duration) -> ExitStatus {
        assert!(
            holds_within(limit, || !self.is_running()),
            "{} still runs after {limit:?}",
            self.name
        );
        self.exit_status().expect("it has exited")
    }

    /// SIGKILL, and waits for the end.
    pub fn kill(&mut self) {
        // Either call fails only if the process is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        let number = match signal {
            Signal::Term => os::Signal::TERM,
            Signal::Int => os::Signal::INT,
            Signal::Hup => os::Signal::HUP,
            Signal::Stop => os::Signal::STOP,
            Signal::Cont => os::Signal::CONT,
        };
        let sent = os::kill_process(os::Pid::from_child(&self.child), number);
        assert_eq!(sent, Ok(()), "cannot send {signal:?} to {}", self.name);
    }

    /// Stops the process where it stands: its sockets stay open, and nothing is answered.
    #[track_caller]
    pub fn freeze(&self) {
        self.signal(Signal::Stop);
        super::wait_until("the process is stopped", || {
            self.proc_field("status", "State").starts_with('T')
        });
    }

    #[track_caller]
    pub fn thaw(&self) {
        self.signal(Signal::Cont);
    }

    /// Resident memory, in bytes.
    pub fn rss(&self) -> usize {
        self.proc_bytes("status", "VmRSS")
    }

    pub fn peak_rss(&self) -> usize {
        self.proc_bytes("status", "VmHWM")
    }

    pub fn huge_page_bytes(&self) -> usize {
        self.proc_bytes("smaps_rollup", "AnonHugePages")
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid())).expect("the process runs").count()
    }

    /// The CPU time of all living threads.
    pub fn cpu_time(&self) -> Duration {
        self.thread_cpu_times().into_iter().map(|(_, time)| time).sum()
    }

    pub fn main_thread_cpu_time(&self) -> Duration {
        self.thread_cpu_time(&self.pid().to_string()).expect("the process runs").1
    }

    /// Each thread's name and CPU time.
    pub fn thread_cpu_times(&self) -> Vec<(String, Duration)> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid())).expect("the process runs");
        threads
            .flatten()
            .filter_map(|thread| self.thread_cpu_time(thread.file_name().to_str()?))
            .collect()
    }

    fn thread_cpu_time(&self, thread: &str) -> Option<(String, Duration)> {
        let read =
            |file| fs::read_to_string(format!("/proc/{}/task/{thread}/{file}", self.pid())).ok();
        let nanoseconds = read("schedstat")?.split(' ').next()?.parse().ok()?;
        Some((read("comm")?.trim_end().to_owned(), Duration::from_nanos(nanoseconds)))
    }

    fn proc_field(&self, file: &str, field: &str) -> String {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.pid())).unwrap_or_default();
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("no {field}: {} has ended", self.name)).trim().to_owned()
    }

    fn proc_bytes(&self, file: &str, field: &str) -> usize {
        self.proc_field(file, field).trim_end_matches(" kB").parse::<usize>().expect("a size in kB")
            * 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let ended = self.exit_status();
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let state = ended.map_or("still running".to_owned(), |status| status.to_string());
            let tail = lines[lines.len().saturating_sub(25)..].join("\n");
            eprintln!("--- log of {} ({state})\n{tail}", self.name);
        }
    }
}
