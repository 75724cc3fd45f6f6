//! The roles of columns, told from their names.

use super::Named;
use super::columns::is_numbered_op;
use super::ops::OpCodes;
use super::role::Role;
use crate::trace::fields::Fields;
use crate::trace::numbers::{SECOND_NS, SECTOR_BYTES, TimeUnit, is_date, iso_date, text};

/// A role, and what a header may call it. An earlier name wins. A unit may follow the name: `Size (KiB)`.
type Synonyms = (Role, &'static [&'static str]);

const OP: &[Synonyms] = &[(
    Role::Op(OpCodes::Words),
    &["op", "operation", "opcode", "type", "iotype", "requesttype", "rw", "command", "cmd"],
)];
const TARGET: &[Synonyms] = &[
    (Role::Key, &["key", "anonymizedkey", "objectid", "objid"]),
    (Role::Offset(1), &["offset", "byteoffset", "address"]),
    (Role::Offset(SECTOR_BYTES), &["lba", "sector", "firstsector", "startsector", "lsn", "lbn"]),
];
const SIZE: &[Synonyms] = &[
    (Role::Size(1), &["valuesize", "size", "length", "len", "bytes", "objsize", "iosize"]),
    (Role::Size(SECTOR_BYTES), &["sectors", "sectorcount", "nsectors"]),
];
const TIME: &[Synonyms] = &[(
    Role::Time(TimeUnit::whole(SECOND_NS)),
    &["time", "timestamp", "ts", "optime", "arrival", "arrivaltime"],
)];
const HOST: &[Synonyms] = &[(Role::Volume, &["hostname", "host"])];
const DISK: &[Synonyms] = &[(
    Role::Volume,
    &[
        "disknumber",
        "disk",
        "diskid",
        "device",
        "deviceid",
        "devicenumber",
        "dev",
        "volume",
        "volumeid",
        "lun",
        "asu",
    ],
)];
const KEY_SIZE: &[Synonyms] = &[(Role::KeySize, &["keysize"])];
const COUNT: &[Synonyms] = &[(Role::Count, &["opcount"])];

/// In lower case and without punctuation.
pub(super) fn normalise(name: &str) -> String {
    name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
}

/// A line that may be a header.
pub(in crate::trace) struct Header {
    names: Vec<String>,
}

/// The roles of a table's columns, and what had to be assumed for them.
pub(in crate::trace) struct Roles {
    pub(in crate::trace) list: Vec<Role>,
    /// Whether the time is in seconds only because nothing says otherwise.
    time_unit_is_assumed: bool,
    /// Whether the operation is called `IOType`, where 1 is as likely a write as a read.
    op_is_like_tencents: bool,
}

impl Header {
    pub(in crate::trace) fn new(fields: &Fields<'_>) -> Self {
        let is_commented = fields.get(0) == b"#";
        let names = fields.iter().skip(usize::from(is_commented));
        Self { names: names.map(|field| normalise(&text(field))).collect() }
    }

    pub(in crate::trace) fn position(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|found| found == name)
    }

    /// The roles of a known format, if this names every column that it uses.
    pub(in crate::trace) fn of_format(&self, columns: &[Named]) -> Option<Roles> {
        let mut list = vec![Role::Skip; self.names.len()];
        for &(name, role) in columns.iter().filter(|(_, role)| *role != Role::Skip) {
            list[self.position(name)?] = role;
        }
        Some(Roles { list, time_unit_is_assumed: false, op_is_like_tencents: false })
    }

    /// The column that has one of these roles, with the unit that its name gives.
    fn find(&self, synonyms: &[Synonyms]) -> Option<(usize, Role)> {
        for &(role, names) in synonyms {
            for name in names {
                let with_unit = |(index, found): (usize, &String)| {
                    let unit = found.strip_prefix(name)?;
                    Some((index, role.in_unit(unit.strip_prefix("in").unwrap_or(unit))?))
                };
                let plain = self.position(name).map(|index| (index, role));
                if let Some(column) = plain.or_else(|| self.names.iter().enumerate().find_map(with_unit)) {
                    return Some(column);
                }
            }
        }
        None
    }

    /// The column that this lacks, if it is a header but for that.
    pub(in crate::trace) fn missing_column(&self) -> Option<&'static str> {
        match (self.find(OP), self.find(TARGET), self.find(SIZE)) {
            (None, Some(_), Some(_)) => Some("header's column `op`"),
            (Some(_), None, Some(_)) => Some("header's column `key` or `offset`"),
            _ => None,
        }
    }

    /// The roles by the names that people give to columns, if there is an operation and a key or an offset.
    pub(in crate::trace) fn by_synonyms(&self) -> Option<Roles> {
        let op = self.find(OP)?;
        let target = self.find(TARGET)?;
        let optional: &[_] = if target.1 == Role::Key {
            &[SIZE, TIME, COUNT, KEY_SIZE]
        } else {
            &[SIZE, TIME, COUNT, HOST, DISK]
        };
        let mut list = vec![Role::Skip; self.names.len()];
        for (index, role) in optional.iter().filter_map(|synonyms| self.find(synonyms)).chain([op, target]) {
            list[index] = role;
        }
        let time_name = self.find(TIME).map(|(index, _)| self.names[index].as_str());
        Some(Roles {
            list,
            op_is_like_tencents: self.names[op.0] == "iotype",
            time_unit_is_assumed: time_name.is_some_and(|name| TIME[0].1.contains(&name)),
        })
    }
}

impl Roles {
    /// Takes the units from the row under the header, and returns whether it is such a row.
    pub(in crate::trace) fn take_units(&mut self, row: &Fields<'_>) -> bool {
        let mut list = self.list.clone();
        let mut has_unit = false;
        let mut has_time_unit = false;
        for (role, field) in list.iter_mut().zip(row.iter()) {
            let is_number = field.first().is_some_and(u8::is_ascii_digit) && !field.ends_with(b"ns");
            if is_number || matches!(role, Role::Op(codes) if !field.is_empty() && codes.parse(field).is_ok())
            {
                return false;
            }
            let name = normalise(&text(field));
            let units = [Role::Time(TimeUnit::whole(1)), Role::Size(1)];
            has_unit |= field.starts_with(b"(")
                || field.starts_with(b"[")
                || field == b"-"
                || name.starts_with("unit");
            has_unit |= *role != Role::Key && units.iter().any(|any| any.in_unit(&name).is_some());
            if let Some(stated) = role.in_unit(&name) {
                has_time_unit |= matches!(stated, Role::Time(_));
                *role = stated;
            }
        }
        if has_unit {
            self.list = list;
            self.time_unit_is_assumed &= !has_time_unit;
        }
        has_unit
    }

    /// Settles by the first row what the names leave open, and returns each guess in words.
    pub(in crate::trace) fn guess_from(&mut self, row: &Fields<'_>) -> Vec<&'static str> {
        let mut guesses = Vec::new();
        for (index, role) in self.list.iter_mut().enumerate() {
            let field = row.get(index);
            match *role {
                Role::Op(_) if is_numbered_op(field) && !self.op_is_like_tencents => {
                    *role = Role::Op(OpCodes::OneReads);
                    guesses.push("the operation 1 is taken for a read and 0 for a write");
                }
                Role::Time(_) if iso_date(&text(field)).is_some() => {}
                Role::Time(_) if is_date(field) => {
                    *role = Role::Skip;
                    guesses
                        .push("the times are left out, being dates that are not like 2024-01-31 10:05:00.25");
                }
                Role::Time(_) if self.time_unit_is_assumed => guesses.push("the times are taken for seconds"),
                _ => {}
            }
        }
        guesses
    }

    /// As `--columns` takes them.
    pub(in crate::trace) fn describe(&self) -> String {
        self.list.iter().map(Role::to_string).collect::<Vec<_>>().join(",")
    }
}
