//! The server's figures, and INFO.

use std::borrow::Cow;

use nix::sys::resource::{UsageWho, getrusage};
use semel_backing::Status;
use semel_ftl::GroupCensus;
use semel_nvme_emu::text::format_size;
use semel_runtime::Instant;
use semel_store::{Database, logs};

use super::client::Topic;
use super::shared::Shared;
use super::statistics::Calls;
use crate::commands::{Args, is};
use crate::resp::Reply;

/// The version whose commands and replies these are.
pub(super) const REDIS_VERSION: &str = "7.0.15";

pub(super) enum Figure {
    Text(String),
    Gauge(f64),
    Counter(u64),
}

pub(super) struct Section {
    title: &'static str,
    pub(super) figures: Vec<(Cow<'static, str>, Figure)>,
}

type Figures = Vec<(&'static str, Figure)>;

fn gauge(value: u64) -> Figure {
    Figure::Gauge(value as f64)
}

fn text(value: impl ToString) -> Figure {
    Figure::Text(value.to_string().replace(|c: char| c.is_control(), " "))
}

fn server(shared: &Shared) -> Figures {
    let handle = shared.store.handle();
    let uptime_s = (handle.now() - Instant::default()).as_secs();
    vec![
        ("redis_version", text(REDIS_VERSION)),
        ("redis_mode", text("standalone")),
        ("semel_version", text(env!("CARGO_PKG_VERSION"))),
        ("os", text("Linux")),
        ("arch_bits", text(usize::BITS)),
        ("process_id", text(std::process::id())),
        ("run_id", text(&shared.run_id)),
        ("tcp_port", text(shared.address.port())),
        ("server_time_usec", text(handle.wall_ns() / 1000)),
        ("uptime_in_seconds", gauge(uptime_s)),
        ("uptime_in_days", text(uptime_s / 86_400)),
    ]
}

fn clients(shared: &Shared) -> Figures {
    let clients = shared.state.clients.borrow();
    let staying = || clients.values().filter(|client| !client.evicted.get());
    vec![
        ("connected_clients", gauge(staying().count() as u64)),
        ("maxclients", gauge(shared.settings.borrow().max_clients as u64)),
        ("blocked_clients", gauge(staying().filter(|client| client.is_blocked.get()).count() as u64)),
        ("tracking_clients", gauge(shared.tracking.client_count() as u64)),
        ("clients_on_other_threads", gauge(shared.crew.away() as u64)),
        ("client_buffer_bytes", gauge(shared.state.buffered.get() as u64)),
    ]
}

fn memory(shared: &Shared, index_bytes: u64) -> Figures {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let bytes_of = |field: &str| {
        let kib = |line: &str| line.strip_prefix(field)?.trim().strip_suffix(" kB")?.parse::<u64>().ok();
        status.lines().find_map(kib).unwrap_or(0) * 1024
    };
    let used = bytes_of("RssAnon:");
    let peak = bytes_of("VmHWM:");
    vec![
        ("used_memory", gauge(used)),
        ("used_memory_human", text(format_size(used))),
        ("used_memory_rss", gauge(bytes_of("VmRSS:"))),
        ("used_memory_peak", gauge(peak)),
        ("used_memory_peak_human", text(format_size(peak))),
        ("used_memory_lua", gauge(shared.scripts.used_bytes() as u64)),
        ("number_of_cached_scripts", gauge(shared.scripts.count() as u64)),
        ("maxmemory", text(0)),
        ("maxmemory_policy", text("noeviction")),
        ("index_bytes", gauge(index_bytes)),
    ]
}

/// Every acknowledged write is saved, so there is never a save to wait for.
fn persistence(shared: &Shared, is_writable: bool) -> Figures {
    vec![
        ("loading", text(0)),
        ("rdb_changes_since_last_save", text(0)),
        ("rdb_bgsave_in_progress", text(0)),
        ("rdb_last_save_time", text(shared.store.handle().wall_ns() / 1_000_000_000)),
        ("aof_enabled", text(1)),
        ("aof_rewrite_in_progress", text(0)),
        ("aof_rewrite_scheduled", text(0)),
        ("aof_last_write_status", text(if is_writable { "ok" } else { "err" })),
    ]
}

fn activity(shared: &Shared) -> Figures {
    use Figure::Counter;
    let statistics = &shared.statistics;
    let subscribed = |topic| gauge(shared.channels.name_count(topic) as u64);
    vec![
        ("total_connections_received", Counter(statistics.connections.get())),
        ("total_commands_processed", Counter(statistics.commands.get())),
        ("instantaneous_ops_per_sec", gauge(statistics.commands_per_sec.get())),
        ("total_net_input_bytes", Counter(statistics.input_bytes.get())),
        ("total_net_output_bytes", Counter(statistics.output_bytes.get())),
        ("rejected_connections", Counter(statistics.rejected_connections.get())),
        ("evicted_keys", text(0)),
        ("keyspace_hits", Counter(statistics.lookups.get().hits)),
        ("keyspace_misses", Counter(statistics.lookups.get().misses)),
        ("pubsub_channels", subscribed(Topic::Channel)),
        ("pubsub_patterns", subscribed(Topic::Pattern)),
        ("pubsubshard_channels", subscribed(Topic::ShardChannel)),
        ("tracking_total_keys", gauge(shared.tracking.key_count() as u64)),
        ("tracking_total_items", gauge(shared.tracking.item_count() as u64)),
        ("tracking_total_prefixes", gauge(shared.tracking.prefix_count() as u64)),
        ("total_error_replies", Counter(statistics.error_replies.get())),
    ]
}

fn scrub(shared: &Shared) -> Figures {
    use Figure::Counter;
    let scrubber = &shared.scrubber;
    let totals = scrubber.totals.get();
    vec![
        ("scrub_interval_seconds", Figure::Gauge(shared.config.scrub_interval.as_secs_f64())),
        ("scrub_progress", Figure::Gauge((scrubber.progress.get() * 1e4).round() / 1e4)),
        ("scrub_passes", Counter(scrubber.passes.get())),
        ("scrub_last_pass_time", gauge(scrubber.last_pass_ended_s.get())),
        ("scrub_bytes", Counter(totals.bytes)),
        ("scrub_damaged_pages", Counter(totals.damaged_pages)),
        ("scrub_hidden_pages", Counter(totals.hidden_pages)),
        ("scrub_rewritten_segments", Counter(totals.rewritten_segments)),
        ("scrub_rewritten_superblocks", Counter(totals.rewritten_superblocks)),
        ("scrub_repaired_values", Counter(totals.repaired_values)),
        ("scrub_lost_values", gauge(scrubber.lost_values.get())),
        ("scrub_last_damaged_key", text(scrubber.last_damaged_key.borrow())),
    ]
}

fn backing(status: Status) -> Figures {
    use Figure::Counter;
    let counts = status.counts;
    vec![
        ("backing_database", text(status.address)),
        ("backing_store_id", text(status.store_id)),
        ("backing_state", text(status.state)),
        ("backing_reason", text(status.reason.as_deref().unwrap_or_default())),
        ("backing_up", gauge(status.reason.is_none().into())),
        ("backing_is_applier", gauge(status.is_applier.into())),
        ("backing_backlog", gauge(status.backlog)),
        ("backing_backlog_bytes", gauge(status.backlog_bytes)),
        ("backing_max_backlog_bytes", gauge(status.max_backlog_bytes)),
        ("backing_lag_seconds", Figure::Gauge(status.lag.as_micros() as f64 / 1e6)),
        ("backing_rejected", gauge(status.rejected)),
        ("backing_applied", Counter(counts.applied)),
        ("backing_batches", Counter(counts.batches)),
        ("backing_fills", Counter(counts.fills)),
        ("backing_evictions", Counter(counts.evictions)),
        ("backing_corrections", Counter(counts.corrections)),
        ("backing_blind_writes", Counter(counts.blind_writes)),
        ("backing_fallbacks", Counter(counts.fallbacks)),
        ("backing_throttled", Counter(counts.throttled)),
        ("backing_query_hits", Counter(counts.query_hits)),
        ("backing_query_misses", Counter(counts.query_misses)),
    ]
}

fn cpu() -> Figures {
    let Ok(usage) = getrusage(UsageWho::RUSAGE_SELF) else { return Vec::new() };
    let seconds =
        |time: nix::sys::time::TimeVal| Figure::Gauge(time.tv_sec() as f64 + time.tv_usec() as f64 / 1e6);
    vec![("used_cpu_sys", seconds(usage.system_time())), ("used_cpu_user", seconds(usage.user_time()))]
}

/// The sections that take no wait, and whose names are fixed.
pub(super) fn sections(shared: &Shared) -> Vec<Section> {
    use Figure::Counter;
    let store = &shared.store;
    let flash = store.stats();
    let (fullest, in_fullest) = logs::fullest(&**store);
    let txn = store.counters();
    let memory = memory(shared, flash.index_bytes);
    let persistence = persistence(shared, flash.read_only.is_none());
    let mut stats = activity(shared);
    stats.extend([("cache_hits", Counter(flash.cache_hits)), ("cache_misses", Counter(flash.cache_misses))]);
    let transactions = vec![
        ("txn_commits", Counter(txn.commits.get())),
        ("txn_read_only_commits", Counter(txn.read_only_commits.get())),
        ("txn_conflicts", Counter(txn.conflicts.get())),
        ("txn_timeouts", Counter(txn.timeouts.get())),
        ("txn_open", gauge(txn.open_snapshots.get())),
        ("watermark", text(flash.watermark)),
        (
            "watermark_lag_seconds",
            Figure::Gauge(store.now().0.saturating_sub(flash.watermark.0) as f64 / 1e9),
        ),
    ];
    let flash = vec![
        ("ftl", text(shared.config.ftl)),
        ("device", text(shared.config.device)),
        ("partitions", gauge(logs::count(&**store) as u64)),
        ("threads", gauge(store.partitions().map_or(1, |partitions| partitions.threads()) as u64)),
        ("fullest_partition", gauge(fullest as u64)),
        ("fullest_partition_live_bytes", gauge(in_fullest.live_bytes)),
        ("fullest_partition_capacity_bytes", gauge(in_fullest.capacity_bytes)),
        ("stored_keys", gauge(flash.keys)),
        ("capacity_bytes", gauge(flash.capacity_bytes)),
        ("live_bytes", gauge(flash.live_bytes)),
        ("history_bytes", gauge(flash.history_bytes)),
        ("free_segments", gauge(flash.free_segments.into())),
        ("user_bytes", Counter(flash.user_bytes)),
        ("flash_reads", Counter(flash.pages_read)),
        ("flash_programs", Counter(flash.pages_written)),
        ("flash_erases", Counter(flash.erases)),
        ("gc_collections", Counter(flash.collections)),
        ("gc_moved_bytes", Counter(flash.moved_bytes)),
        ("write_amplification", Figure::Gauge((flash.write_amplification() * 1e3).round() / 1e3)),
        ("bad_chunks", gauge(flash.bad_chunks.into())),
        ("read_only", gauge(flash.read_only.is_some().into())),
        ("read_only_reason", text(flash.read_only.unwrap_or_default())),
    ];
    let cluster = store.figures().into_iter().map(|(name, value)| (name, gauge(value)));
    // To a Redis client every node is a whole server.
    let cluster = [("cluster_enabled", text(0))].into_iter().chain(cluster).collect();
    let mut sections = vec![
        Section::new("Server", server(shared)),
        Section::new("Clients", clients(shared)),
        Section::new("Memory", memory),
        Section::new("Persistence", persistence),
        Section::new("Stats", stats),
        Section::new(
            "Replication",
            vec![("role", text("master")), ("connected_slaves", text(0)), ("master_repl_offset", text(0))],
        ),
        Section::new("CPU", cpu()),
        Section::new("Cluster", cluster),
        Section::new("Flash", flash),
        Section::new("Scrub", scrub(shared)),
        Section::new("Transactions", transactions),
    ];
    sections.extend(shared.backing.as_ref().map(|link| Section::new("Backing", backing(link.status()))));
    sections
}

fn command_statistics(shared: &Shared) -> Section {
    let mut figures = Vec::new();
    for (name, Calls { count, time, rejected, failed }) in shared.statistics.calls.borrow().iter() {
        let micros = time.as_micros();
        let mean = micros as f64 / (*count).max(1) as f64;
        let line = format!(
            "calls={count},usec={micros},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"
        );
        figures.push((format!("cmdstat_{name}"), Figure::Text(line)));
    }
    figures.sort_by(|(first, _), (second, _)| first.cmp(second));
    Section::new("Commandstats", figures)
}

fn error_statistics(shared: &Shared) -> Section {
    let errors = shared.statistics.errors.borrow();
    let figure = |(code, count)| (format!("errorstat_{code}"), Figure::Text(format!("count={count}")));
    Section::new("Errorstats", errors.iter().map(figure).collect())
}

fn keyspace(shared: &Shared, census: Option<&GroupCensus>) -> Section {
    let now = shared.store.now();
    let databases = shared.store.databases(now);
    let mut figures = Vec::new();
    for database in Database::all() {
        let Some(tally) = census.map(|census| census.groups[databases.keyspace(database).group()]) else {
            break;
        };
        let ttl_ms = tally.mean_expiry().map_or(0, |expiry| expiry.0.saturating_sub(now.0) / 1_000_000);
        if tally.keys > 0 {
            let line = format!("keys={},expires={},avg_ttl={ttl_ms}", tally.keys, tally.expiring);
            figures.push((format!("db{database}"), Figure::Text(line)));
        }
    }
    Section::new("Keyspace", figures)
}

impl Section {
    fn new(title: &'static str, figures: Vec<(impl Into<Cow<'static, str>>, Figure)>) -> Self {
        Self { title, figures: figures.into_iter().map(|(name, figure)| (name.into(), figure)).collect() }
    }

    fn text(&self) -> String {
        let mut text = format!("# {}\r\n", self.title);
        for (name, figure) in &self.figures {
            text += &match figure {
                Figure::Text(text) => format!("{name}:{text}\r\n"),
                Figure::Gauge(value) => format!("{name}:{value}\r\n"),
                Figure::Counter(count) => format!("{name}:{count}\r\n"),
            };
        }
        text
    }
}

pub(super) async fn info(shared: &Shared, args: Args<'_>) -> Reply {
    let is_named = |name: &str| args[1..].iter().any(|word| is(word, name));
    let wants_all = is_named("all") || is_named("everything");
    let wants_usual = wants_all || args.len() == 1 || is_named("default");
    let is_wanted = |title: &str| wants_usual || is_named(title);
    let mut census = None;
    if is_wanted("Keyspace") || is_wanted("Stats") {
        census = shared.key_counts.census(&shared.store).await;
    }

    shared.refresh_figures().await;
    let mut sections = sections(shared);
    if let Some(expired) = census.as_ref().and_then(|census| shared.key_counts.expired(census))
        && let Some(stats) = sections.iter_mut().find(|section| section.title == "Stats")
    {
        stats.figures.push(("expired_keys".into(), Figure::Counter(expired)));
    }
    sections.extend([error_statistics(shared), keyspace(shared, census.as_ref())]);
    sections.retain(|section| is_wanted(section.title));
    if wants_all || is_named("Commandstats") {
        sections.push(command_statistics(shared));
    }
    let blocks: Vec<_> = sections.iter().map(Section::text).collect();
    Reply::Text(blocks.join("\r\n"))
}
