//! The rows of the commands that a session runs itself.

use super::{Command, Subcommand, commands};

pub(super) static COMMANDS: &[Command] = commands! {
    "multi" 1 None Control Multi, "noscript loading stale fast allow_busy @transaction";
    "exec" 1 None Control Exec, "noscript loading stale skip_slowlog @transaction";
    "discard" 1 None Control Discard, "noscript loading stale fast allow_busy @transaction";
    "watch" -2 All Control Watch, "noscript loading stale fast allow_busy @transaction";
    "unwatch" 1 None Control Unwatch, "noscript loading stale fast allow_busy @transaction";

    "ping" -1 None Control Ping, "fast @connection";
    "echo" 2 None Control Echo, "loading stale fast @connection";
    "quit" -1 None Control Quit, "noscript loading stale fast no_auth allow_busy @connection";
    "reset" 1 None Control Reset, "noscript loading stale fast no_auth allow_busy @connection";
    "hello" -1 None Control Hello, "noscript loading stale fast no_auth allow_busy @connection";
    "auth" -2 None Control Auth, "noscript loading stale fast no_auth allow_busy @connection";
    "select" 2 None Control Select, "loading stale fast @connection";
    "time" 1 None Control Time, "loading stale fast";
    "info" -1 None Control Info, "loading stale @dangerous";
    "shutdown" -1 None Control Shutdown, "admin noscript loading stale no_multi allow_busy @dangerous";
    "client" -2 None Control Client, "", CLIENT;
    "command" -1 None Control Command, "loading stale @connection", COMMAND;
    "config" -2 None Control Config, "", CONFIG;
    "slowlog" -2 None Control SlowLog, "", SLOWLOG;
    "monitor" 1 None Control Monitor, "admin noscript loading stale @dangerous";
    "wait" 3 None Control Wait, "noscript @connection";
    "role" 1 None Control Role, "noscript loading stale fast @admin @dangerous";
    "save" 1 None Control Save, "admin noscript no_async_loading no_multi @dangerous";
    "bgsave" -1 None Control Save, "admin noscript no_async_loading @dangerous";
    "bgrewriteaof" 1 None Control Save, "admin noscript no_async_loading @dangerous";
    "lastsave" 1 None Control LastSave, "loading stale fast @admin @dangerous";

    "subscribe" -2 None Control Subscribe, "pubsub noscript loading stale @pubsub";
    "psubscribe" -2 None Control Subscribe, "pubsub noscript loading stale @pubsub";
    "ssubscribe" -2 None Control Subscribe, "pubsub noscript loading stale @pubsub";
    "unsubscribe" -1 None Control Unsubscribe, "pubsub noscript loading stale @pubsub";
    "punsubscribe" -1 None Control Unsubscribe, "pubsub noscript loading stale @pubsub";
    "sunsubscribe" -1 None Control Unsubscribe, "pubsub noscript loading stale @pubsub";
    "publish" 3 None Control Publish, "pubsub loading stale fast @pubsub";
    "spublish" 3 None Control Publish, "pubsub loading stale fast @pubsub";
    "pubsub" -2 None Control PubSub, "", PUBSUB;

    "eval" -3 CountedAfterFirst Script Write, "noscript stale skip_monitor no_mandatory_keys movablekeys @scripting";
    "evalsha" -3 CountedAfterFirst Script Write, "noscript stale skip_monitor no_mandatory_keys movablekeys @scripting";
    "eval_ro" -3 CountedAfterFirst Script Read, "readonly noscript stale skip_monitor no_mandatory_keys movablekeys @scripting";
    "evalsha_ro" -3 CountedAfterFirst Script Read, "readonly noscript stale skip_monitor no_mandatory_keys movablekeys @scripting";
    "script" -2 None Control Script, "", SCRIPT;
    "function" -2 None Control Function, "", FUNCTION;

    "semel.now" 1 None Control Now, "fast @keyspace";
    "semel.map" 1 None Control Map, "loading stale @admin";
    "semel.grow" 2 None Control Grow, "admin noscript no_multi @dangerous";
    "semel.scrub" 1 None Control Scrub, "admin noscript no_multi @dangerous";
    "semel.query" -2 None Control Query, "noscript no_multi @keyspace";
    "semel.sync" 1 None Control Sync, "noscript no_multi @keyspace";
    "semel.backing" -2 None Control Backing, "admin noscript no_multi @dangerous";
    "semel.getat" 3 First Control GetAt, "readonly @string";
    "semel.history" -2 First Control History, "readonly @keyspace";
    "semel.begin" -1 None Control Begin, "fast @transaction";
    "semel.commit" 1 None Control Commit, "@transaction";
    "semel.rollback" 1 None Control Rollback, "fast @transaction";
};

static CLIENT: &[Subcommand] = &[
    Subcommand { name: "client|id", arity: 2, traits: "noscript loading stale @connection" },
    Subcommand { name: "client|getname", arity: 2, traits: "noscript loading stale @connection" },
    Subcommand { name: "client|setname", arity: 3, traits: "noscript loading stale @connection" },
    Subcommand { name: "client|setinfo", arity: 4, traits: "noscript loading stale @connection" },
    Subcommand { name: "client|info", arity: 2, traits: "noscript loading stale @connection" },
    Subcommand {
        name: "client|list",
        arity: -2,
        traits: "admin noscript loading stale @dangerous @connection",
    },
    Subcommand {
        name: "client|kill",
        arity: -3,
        traits: "admin noscript loading stale @dangerous @connection",
    },
    Subcommand {
        name: "client|pause",
        arity: -3,
        traits: "admin noscript loading stale @dangerous @connection",
    },
    Subcommand {
        name: "client|unpause",
        arity: 2,
        traits: "admin noscript loading stale @dangerous @connection",
    },
    Subcommand {
        name: "client|unblock",
        arity: -3,
        traits: "admin noscript loading stale @dangerous @connection",
    },
    Subcommand {
        name: "client|no-evict",
        arity: 3,
        traits: "admin noscript loading stale @dangerous @connection",
    },
    Subcommand { name: "client|tracking", arity: -3, traits: "noscript loading stale @connection" },
    Subcommand { name: "client|caching", arity: 3, traits: "noscript loading stale @connection" },
    Subcommand { name: "client|getredir", arity: 2, traits: "noscript loading stale @connection" },
    Subcommand { name: "client|trackinginfo", arity: 2, traits: "noscript loading stale @connection" },
    Subcommand { name: "client|reply", arity: 3, traits: "noscript loading stale @connection" },
    Subcommand { name: "client|help", arity: 2, traits: "loading stale @connection" },
];

static COMMAND: &[Subcommand] = &[
    Subcommand { name: "command|count", arity: 2, traits: "loading stale @connection" },
    Subcommand { name: "command|list", arity: -2, traits: "loading stale @connection" },
    Subcommand { name: "command|info", arity: -2, traits: "loading stale @connection" },
    Subcommand { name: "command|docs", arity: -2, traits: "loading stale @connection" },
    Subcommand { name: "command|getkeys", arity: -4, traits: "loading stale @connection" },
    Subcommand { name: "command|help", arity: 2, traits: "loading stale @connection" },
];

static CONFIG: &[Subcommand] = &[
    Subcommand { name: "config|get", arity: -3, traits: "admin noscript loading stale @dangerous" },
    Subcommand { name: "config|set", arity: -4, traits: "admin noscript loading stale @dangerous" },
    Subcommand { name: "config|resetstat", arity: 2, traits: "admin noscript loading stale @dangerous" },
    Subcommand { name: "config|rewrite", arity: 2, traits: "admin noscript loading stale @dangerous" },
    Subcommand { name: "config|help", arity: 2, traits: "loading stale" },
];

static SLOWLOG: &[Subcommand] = &[
    Subcommand { name: "slowlog|get", arity: -2, traits: "admin loading stale @dangerous" },
    Subcommand { name: "slowlog|len", arity: 2, traits: "admin loading stale @dangerous" },
    Subcommand { name: "slowlog|reset", arity: 2, traits: "admin loading stale @dangerous" },
    Subcommand { name: "slowlog|help", arity: 2, traits: "loading stale" },
];

static PUBSUB: &[Subcommand] = &[
    Subcommand { name: "pubsub|channels", arity: -2, traits: "pubsub loading stale @pubsub" },
    Subcommand { name: "pubsub|numsub", arity: -2, traits: "pubsub loading stale @pubsub" },
    Subcommand { name: "pubsub|numpat", arity: 2, traits: "pubsub loading stale @pubsub" },
    Subcommand { name: "pubsub|shardchannels", arity: -2, traits: "pubsub loading stale @pubsub" },
    Subcommand { name: "pubsub|shardnumsub", arity: -2, traits: "pubsub loading stale @pubsub" },
    Subcommand { name: "pubsub|help", arity: 2, traits: "loading stale" },
];

static SCRIPT: &[Subcommand] = &[
    Subcommand { name: "script|load", arity: 3, traits: "noscript stale @scripting" },
    Subcommand { name: "script|exists", arity: -3, traits: "noscript @scripting" },
    Subcommand { name: "script|flush", arity: -2, traits: "noscript @scripting" },
    Subcommand { name: "script|kill", arity: 2, traits: "noscript allow_busy @scripting" },
    Subcommand { name: "script|debug", arity: 3, traits: "noscript @scripting" },
    Subcommand { name: "script|help", arity: 2, traits: "loading stale @scripting" },
];

/// There are never any functions, but tools that clean a server flush them.
static FUNCTION: &[Subcommand] = &[
    Subcommand { name: "function|flush", arity: -2, traits: "write noscript @scripting" },
    Subcommand { name: "function|help", arity: 2, traits: "loading stale @scripting" },
];
