//! Pins threads to the CPUs of `server-cpulist`.

#[cfg(target_os = "linux")]
pub fn pin_to_cpu(cpu: usize) -> Result<(), String> {
    use rustix::thread::{CpuSet, sched_setaffinity};

    let mut set = CpuSet::new();
    if cpu < CpuSet::MAX_CPU {
        set.set(cpu);
    }
    sched_setaffinity(None, &set).map_err(|error| {
        format!("server-cpulist: cannot run on CPU {cpu}: {error}. List only CPUs that are allowed")
    })
}

#[cfg(not(target_os = "linux"))]
pub fn pin_to_cpu(_cpu: usize) -> Result<(), String> {
    Err("server-cpulist works only on Linux. Leave it out".into())
}
