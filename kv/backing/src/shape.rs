//! Holding a written hash against its table: what the database would refuse, and what it would change.

use bytes::Bytes;
use semel_store::value::Fields;
use semel_store::{Error, Result, limits};
use smallvec::{SmallVec, smallvec};

use crate::column_type::{ColumnType, Verdict};
use crate::mapping::Row;
use crate::record::Values;
use crate::schema::{Column, ColumnDefault, Table};

/// What a hash takes the place of.
#[derive(Clone, Copy)]
pub(crate) enum Basis<'a> {
    /// A row with these fields, or some of its fields.
    Row(&'a Fields),
    /// No row.
    Nothing,
}

/// A hash that the table can hold.
#[derive(Default)]
pub(crate) struct Shaped {
    /// In the table's order, and normalized as far as that is possible here.
    pub(crate) fields: Fields,
    /// The columns that must be written.
    pub(crate) values: Values,
    /// The places in `fields` of the new values that only the database can normalize.
    pub(crate) unsure: Vec<usize>,
    /// Whether the database will fill in a column.
    pub(crate) lacks_computed: bool,
}

/// The place of a column. Fields mostly come in the table's order, so the search starts at `likely`.
pub(crate) fn find_column(table: &Table, name: &[u8], likely: usize) -> Option<usize> {
    let mut places = (likely..table.fields.len()).chain(0..likely);
    places.find(|&place| table.fields[place].name.as_bytes() == name)
}

/// A name and its value.
type Field = (Bytes, Bytes);

/// The field of each column, and the fields that are none.
fn by_column<'a>(table: &Table, fields: &'a Fields) -> (SmallVec<[Option<&'a Field>; 16]>, Vec<&'a Field>) {
    let mut values = smallvec![None; table.fields.len()];
    let mut strays = Vec::new();
    let mut likely = 0;
    for field in fields {
        match find_column(table, &field.0, likely) {
            Some(place) => {
                values[place] = Some(field);
                likely = place + 1;
            }
            None => strays.push(field),
        }
    }
    (values, strays)
}

fn refusal(table: &Table, column: &Column, rule: &str) -> Error {
    Error::invalid(format!("the column {} of {} {rule}", column.name, table.name))
}

/// A column of the primary key may be given with the value that the key has. It is no field.
fn check_stray(row: &Row, name: &[u8], value: &[u8]) -> Result<()> {
    let table = &row.table.schema;
    let mut key = table.key.iter().zip(&row.id.key);
    match key.find(|(column, _)| column.name.as_bytes() == name) {
        Some((_, in_key)) if in_key.as_bytes() == value => Ok(()),
        Some((column, _)) => Err(refusal(table, column, "is in the key, and cannot have another value")),
        None => {
            let shown = String::from_utf8_lossy(&name[..name.len().min(128)]);
            Err(Error::invalid(format!("the table {} has no column {shown:?}", table.name)))
        }
    }
}

impl Shaped {
    fn set(&mut self, table: &Table, column: &Column, (name, value): &Field) -> Result<()> {
        let text = match column.column_type.judge(value) {
            Verdict::Normal(text) => {
                let is_number =
                    matches!(column.column_type, ColumnType::Integer { .. } | ColumnType::Numeric { .. });
                if let Some(bound) = column.bounds.iter().find(|bound| is_number && bound.excludes(&text)) {
                    return Err(refusal(table, column, &format!("must be {bound}")));
                }
                text.into_owned()
            }
            Verdict::Unsure => {
                self.unsure.push(self.fields.len());
                String::from_utf8_lossy(value).into_owned()
            }
            Verdict::IsNot(wanted) => return Err(refusal(table, column, &format!("takes only {wanted}"))),
        };
        let normal = if text.as_bytes() == value { value.clone() } else { text.clone().into() };
        self.fields.push((name.clone(), normal));
        self.values.push((column.name.clone(), Some(text)));
        Ok(())
    }
}

/// Holds `written` against the table of `row`.
pub(crate) fn shape(row: &Row, basis: Basis<'_>, written: &Fields) -> Result<Shaped> {
    let table = &*row.table.schema;
    let no_fields = Fields::new();
    let (is_new, old_fields) = match basis {
        Basis::Row(fields) => (false, fields),
        Basis::Nothing => (true, &no_fields),
    };
    let (old_values, old_strays) = by_column(table, old_fields);
    let (new_values, strays) = by_column(table, written);
    // A cached row may still have a column that the table has lost.
    for (name, value) in strays.into_iter().filter(|stray| !old_strays.contains(stray)) {
        check_stray(row, name, value)?;
    }

    let mut shaped = Shaped { fields: Fields::with_capacity(written.len()), ..Shaped::default() };
    for (column, (old, new)) in table.fields.iter().zip(old_values.into_iter().zip(new_values)) {
        match (new, &column.default) {
            (Some(field), _) if old == new => shaped.fields.push(field.clone()),
            (None, _) if old.is_none() && !is_new => {}
            (None, ColumnDefault::Computed | ColumnDefault::Generated) if is_new => {
                shaped.lacks_computed = true
            }
            (_, ColumnDefault::Generated) => {
                return Err(refusal(table, column, "is generated, and cannot be written"));
            }
            (Some(field), _) => shaped.set(table, column, field)?,
            (None, _) if column.is_required => {
                return Err(refusal(table, column, "is NOT NULL, so it needs a value"));
            }
            (None, ColumnDefault::Null) if is_new => {}
            (None, _) => shaped.values.push((column.name.clone(), None)),
        }
    }
    limits::check_value(shaped.fields.iter().map(|(name, value)| name.len() + value.len()).sum())?;
    Ok(shaped)
}

/// The constant defaults of a table, which a new row starts with.
pub(crate) fn defaults(table: &Table) -> Fields {
    let mut fields = Fields::new();
    for column in &table.fields {
        if let ColumnDefault::Constant(value) = &column.default {
            fields.push((column.name.clone().into(), value.clone().into()));
        }
    }
    fields
}

/// Sets some fields among others.
pub(crate) fn overlay(fields: &mut Fields, newer: impl IntoIterator<Item = (Bytes, Bytes)>) {
    for (name, value) in newer {
        match fields.iter_mut().find(|(known, _)| *known == name) {
            Some((_, old)) => *old = value,
            None => fields.push((name, value)),
        }
    }
}
