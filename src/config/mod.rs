//! The settings.

mod types;
mod url;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

pub use types::{
    Activation, BindAddress, Consistency, EvictionPolicy, KeyspaceEvents, LogFormat, LogLevel,
    OutputLimit, OutputLimits, Secret, TlsAuthClients,
};
pub use url::{Address, UpstreamKind, UpstreamUrl};

macro_rules! settings {
    ($($field:ident: $type:ty = $default:expr,)*) => {
        #[derive(Clone, Debug)]
        pub struct Settings { $(pub $field: $type,)* }
        impl Default for Settings {
            fn default() -> Self { Self { $($field: $default,)* } }
        }
    };
}

settings! {
    port: u16 = 6379,
    bind: Vec<BindAddress> = vec![
        BindAddress { ip: Ipv4Addr::LOCALHOST.into(), optional: false },
        BindAddress { ip: Ipv6Addr::LOCALHOST.into(), optional: true },
    ],
    unixsocket: Option<PathBuf> = None,
    unixsocketperm: Option<u32> = None,
    tcp_backlog: u32 = 4096,
    tcp_keepalive: Duration = Duration::from_secs(300),
    admin_addr: Option<SocketAddr> = Some((Ipv4Addr::LOCALHOST, 9121).into()),
    admin_max_connections: usize = 64,
    io_threads: usize = 1,
    io_threads_do_reads: bool = true,
    io_threads_activation: Activation = Activation::Auto,
    server_cpulist: Vec<usize> = Vec::new(),
    cpus: usize = 1,
    upstream: Option<UpstreamUrl> = None,
    upstream_timeout: Duration = Duration::from_secs(5),
    upstream_user: Option<String> = None,
    upstream_password: Option<Secret> = None,
    upstream_password_file: Option<PathBuf> = None,
    sentinel_user: Option<String> = None,
    sentinel_password: Option<Secret> = None,
    sentinel_password_file: Option<PathBuf> = None,
    upstream_tls_ca_cert_file: Option<PathBuf> = None,
    upstream_tls_cert_file: Option<PathBuf> = None,
    upstream_tls_key_file: Option<PathBuf> = None,
    upstream_tls_server_name: Option<String> = None,
    upstream_max_private_links: usize = 10_000,
    upstream_max_pending: usize = 8 << 20,
    cache: bool = true,
    consistency: Consistency = Consistency::Causal,
    max_staleness: Duration = Duration::from_secs(1),
    cache_max_age: Duration = Duration::from_secs(60),
    cache_include: Vec<Vec<u8>> = Vec::new(),
    cache_exclude: Vec<Vec<u8>> = Vec::new(),
    cache_max_reply: usize = 1 << 20,
    maxmemory: usize = 0,
    maxmemory_policy: EvictionPolicy = EvictionPolicy::NoEviction,
    maxmemory_samples: usize = 5,
    databases: u32 = 16,
    notify_keyspace_events: KeyspaceEvents = KeyspaceEvents::default(),
    busy_reply_threshold: Duration = Duration::from_secs(5),
    lua_memory_limit: usize = 64 << 20,
    maxclients: usize = 10_000,
    proto_max_bulk_len: usize = 512 << 20,
    client_query_buffer_limit: usize = 1 << 30,
    client_output_buffer_limit: OutputLimits = OutputLimits {
        normal: OutputLimit::default(),
        pubsub: OutputLimit { hard: 32 << 20, soft: 8 << 20, soft_seconds: 60 },
    },
    timeout: Duration = Duration::ZERO,
    maxmemory_clients: usize = 2 << 30,
    requirepass: Option<Secret> = None,
    requirepass_file: Option<PathBuf> = None,
    protected_mode: bool = true,
    tls_port: u16 = 0,
    tls_cert_file: Option<PathBuf> = None,
    tls_key_file: Option<PathBuf> = None,
    tls_ca_cert_file: Option<PathBuf> = None,
    tls_auth_clients: TlsAuthClients = TlsAuthClients::Yes,
    shutdown_timeout: Duration = Duration::from_secs(10),
    shutdown_delay: Duration = Duration::ZERO,
    loglevel: LogLevel = LogLevel::Notice,
    log_format: LogFormat = LogFormat::Text,
    slowlog_log_slower_than: i64 = 10_000,
    slowlog_max_len: usize = 128,
}
