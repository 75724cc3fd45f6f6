//! Going through a stream's sections in turn.

use std::collections::HashSet;
use std::io::Read;

use bytes::Bytes;
use semel_collections::transfer::{Id, StreamItem};
use semel_collections::{StreamEntry, StreamId, Text};

use super::group::Members;
use super::node::Node;
use super::pending::raw_id;
use crate::error::{Problem, Result, require};
use crate::format::UNKNOWN_ENTRIES_READ;
use crate::input::{Input, Limit};
use crate::part::gather;

/// The encodings of a stream, by the release that brought each.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Revision {
    Redis5,
    /// Adds the counts from which a group's lag follows.
    Redis7,
    /// Adds when each consumer was last active.
    Redis72,
}

enum Section {
    Entries(Entries),
    Groups { unread_groups: u64, members: Option<Members> },
}

struct Entries {
    unread_nodes: u64,
    node: Option<Node>,
}

impl Entries {
    fn next(&mut self, input: &mut Input<impl Read>) -> Result<Option<StreamEntry>> {
        loop {
            if let Some(node) = &mut self.node
                && let Some(entry) = node.next()?
            {
                return Ok(Some(entry));
            }
            if self.unread_nodes == 0 {
                return Ok(None);
            }
            self.unread_nodes -= 1;
            self.node = Some(read_node(input)?);
        }
    }
}

/// What has been seen of the entries.
#[derive(Default)]
struct Extent {
    len: u64,
    first_id: StreamId,
    /// Once the state has been read, the highest id that the stream has ever had.
    last_id: StreamId,
}

impl Extent {
    fn add(&mut self, StreamEntry { id, fields }: StreamEntry) -> Result<StreamItem> {
        require(id > self.last_id, "a stream's entries are out of order")?;
        if self.len == 0 {
            self.first_id = id;
        }
        self.len += 1;
        self.last_id = id;
        Ok(StreamItem::Entry { id: Id(id), fields: fields.into_iter().map(Text).collect() })
    }

    /// What Redis 7 takes a group at `id` to have read, if the encoding does not say. It is known only at the ends.
    fn entries_up_to(&self, id: StreamId) -> Option<u64> {
        if self.len == 0 || id == self.last_id {
            return Some(self.len);
        }
        (id <= self.first_id).then_some(u64::from(id == self.first_id))
    }
}

pub(crate) struct Stream {
    revision: Revision,
    section: Section,
    extent: Extent,
    group_names: HashSet<Bytes>,
}

impl Stream {
    pub(crate) fn open(input: &mut Input<impl Read>, revision: Revision) -> Result<Self> {
        let section = Section::Entries(Entries { unread_nodes: input.length()?, node: None });
        Ok(Self { revision, section, extent: Extent::default(), group_names: HashSet::new() })
    }

    pub(crate) fn next_part(&mut self, input: &mut Input<impl Read>) -> Result<Option<Vec<StreamItem>>> {
        gather(|| self.next_item(input), size)
    }

    fn next_item(&mut self, input: &mut Input<impl Read>) -> Result<Option<StreamItem>> {
        match &mut self.section {
            Section::Entries(entries) => match entries.next(input)? {
                Some(entry) => self.extent.add(entry).map(Some),
                None => self.read_state(input).map(Some),
            },
            Section::Groups { unread_groups, members } => {
                if let Some(members) = members
                    && let Some(item) = members.next(input)?
                {
                    return Ok(Some(item));
                }
                let Some(unread_groups) = unread_groups.checked_sub(1) else { return Ok(None) };
                self.read_group(input, unread_groups).map(Some)
            }
        }
    }

    fn read_state(&mut self, input: &mut Input<impl Read>) -> Result<StreamItem> {
        require(input.length()? == self.extent.len, "a stream's length is not the number of its entries")?;
        let last_id = read_id(input)?;
        require(last_id >= self.extent.last_id, "a stream has an entry beyond its last id")?;
        self.extent.last_id = last_id;
        let mut max_deleted_id = StreamId::MIN;
        let mut entries_added = self.extent.len;
        if self.revision != Revision::Redis5 {
            let _first_id = read_id(input)?;
            max_deleted_id = read_id(input)?;
            entries_added = input.length()?;
        }
        self.section = Section::Groups { unread_groups: input.length()?, members: None };
        Ok(StreamItem::State { last_id: Id(last_id), max_deleted_id: Id(max_deleted_id), entries_added })
    }

    /// `unread_groups` counts those after this one.
    fn read_group(&mut self, input: &mut Input<impl Read>, unread_groups: u64) -> Result<StreamItem> {
        let name = Text(input.string(Limit::VALUE)?);
        require(self.group_names.insert(name.0.clone()), "two groups of a stream have one name")?;
        let last_id = read_id(input)?;
        let entries_read = match self.revision {
            Revision::Redis5 => self.extent.entries_up_to(last_id),
            _ => Some(input.length()?).filter(|&count| count != UNKNOWN_ENTRIES_READ),
        };
        let members = Members::open(input, name.clone(), self.revision == Revision::Redis72)?;
        self.section = Section::Groups { unread_groups, members: Some(members) };
        Ok(StreamItem::Group { name, last_id: Id(last_id), entries_read })
    }
}

fn read_id(input: &mut Input<impl Read>) -> Result<StreamId> {
    Ok(StreamId { ms: input.length()?, sequence: input.length()? })
}

fn read_node(input: &mut Input<impl Read>) -> Result<Node> {
    let key = input.string(Limit::KEY)?;
    let base = key[..].try_into().map_err(|_| Problem::Damaged("a node of a stream has no id"))?;
    Node::open(raw_id(base), input.string(Limit::PACKED)?)
}

/// About the memory that an item takes.
fn size(item: &StreamItem) -> usize {
    match item {
        StreamItem::Entry { fields, .. } => {
            fields.iter().map(|field| size_of::<Text>() + field.0.len()).sum()
        }
        StreamItem::State { .. } => 0,
        StreamItem::Group { name, .. } => name.0.len(),
        StreamItem::Consumer { group, name, .. } => group.0.len() + name.0.len(),
        StreamItem::Delivery { group, consumer, .. } => group.0.len() + consumer.0.len(),
    }
}
