//! Which format a file is in.
//!
//! Every format is tried on the first lines with every separator, and the one that reads most of them is taken, so
//! that a damaged row cannot decide. A header goes before the shape of the rows. Each guess is put in words.

use super::error::{LineError, TraceError, shown};
use super::fields::{Separator, Splitter};
use super::formats::column_map::ColumnMap;
use super::formats::columns::{Columns, Spare};
use super::formats::header::{Header, Roles};
use super::formats::{FORMATS, Format, MAPPED, Shape};
use super::lines::Line;
use super::numbers::{is_date, is_grouped, text};
use super::options::TraceOptions;
use super::request::{Parser, Row};

pub(super) const SAMPLE_LINES: usize = 500;
/// Lines that may stand above the header or the first row.
const TITLE_LINES: usize = 30;

/// One way to read a file.
pub(super) struct Reading {
    pub(super) format: &'static Format,
    pub(super) separator: Separator,
    pub(super) parser: Box<dyn Parser>,
    /// How many of the sample's lines stand above the rows: titles, the header and its units.
    pub(super) preamble: usize,
    /// What the user should know of it.
    pub(super) notes: Vec<String>,
    /// What was assumed, and may be wrong.
    pub(super) guesses: Vec<String>,
    /// The sample's lines that are requests when read this way, and those that are errors.
    fits: usize,
    misfits: usize,
}

/// A title holds mostly words, and a damaged row mostly numbers. A date counts as neither.
pub(super) fn looks_like_a_row(line: Line<'_>) -> bool {
    let text = text(line.text);
    let words: Vec<_> = text.split([',', ';', '\t', '|', ' ', '"']).filter(|word| !word.is_empty()).collect();
    let is_number =
        |word: &str| word.starts_with(|c: char| c.is_ascii_digit()) && !word.contains(['-', '/', ':']);
    let numbers = words.iter().filter(|word| is_number(word)).count();
    let dates = words.iter().filter(|word| is_date(word.as_bytes())).count();
    let is_mostly_numbers = numbers >= 2 && 2 * numbers >= words.len() - dates;
    words.first() != Some(&"#") && (numbers == words.len() || is_mostly_numbers)
}

/// A number with thousands separators, in a line that could not be read.
pub(super) fn thousands_in(line: Line<'_>, separator: Option<Separator>) -> Option<LineError> {
    let text = text(line.text);
    // Without quotes, the separator between fields cuts such a number up: a group with a leading zero gives it away.
    let is_cut_group = |word: &str| word.len() == 3 && word.starts_with('0') && word.parse::<u16>().is_ok();
    let words: Vec<_> = text.split([',', ' ']).collect();
    if let Some(pair) = words.windows(2).find(|pair| is_cut_group(pair[1]) && is_grouped(&pair.join(","))) {
        return Some(LineError::ThousandsSeparators { text: pair.join(",") });
    }
    let mut splitter = Splitter::new(separator?);
    let fields = splitter.split(line.text);
    let grouped = fields.iter().find(|field| is_grouped(&self::text(field)) && !field.contains(&b'.'))?;
    Some(LineError::ThousandsSeparators { text: shown(grouped) })
}

fn empty_column(line: Line<'_>) -> Option<LineError> {
    let is_empty_at = |separator| {
        let mut splitter = Splitter::new(separator);
        let fields = splitter.split(line.text);
        (0..fields.len()).find(|&index| fields.get(index).is_empty())
    };
    let index = Separator::ALL.into_iter().find_map(is_empty_at).filter(|_| looks_like_a_row(line))?;
    Some(LineError::EmptyColumn { column: index + 1 })
}

impl Reading {
    fn new(format: &'static Format, separator: Separator, parser: Box<dyn Parser>, preamble: usize) -> Self {
        Self {
            format,
            separator,
            parser,
            preamble,
            notes: Vec::new(),
            guesses: Vec::new(),
            fits: 0,
            misfits: 0,
        }
    }

    /// Tries it on the sample. Without a header, the lines above the first that could be a row are titles.
    fn scored(mut self, sample: &[Line<'_>]) -> Self {
        let mut splitter = Splitter::new(self.separator);
        let mut in_titles = self.preamble == 0;
        for &line in &sample[self.preamble..] {
            let outcome = self.parser.parse(&mut splitter.split(line.text));
            let fits =
                outcome.as_ref().map_or_else(LineError::is_of_spelling, |row| matches!(row, Row::Request(_)));
            in_titles &= outcome.is_err() && !fits && self.preamble < TITLE_LINES && !looks_like_a_row(line);
            self.preamble += usize::from(in_titles);
            self.fits += usize::from(fits);
            self.misfits += usize::from(outcome.is_err() && !fits && !in_titles);
        }
        self.parser.rewind();
        self
    }

    fn noting_titles(mut self, titles: &[Line<'_>]) -> Self {
        if let Some(first) = titles.first() {
            let count = titles.len();
            let text = shown(first.text);
            self.notes.push(format!(
                "Lines passed over as a title: {count}, from line {}, {text:?}.",
                first.number
            ));
        }
        self
    }

    /// Of two readings, the greater is the better.
    fn rank(&self) -> (usize, std::cmp::Reverse<usize>, bool) {
        (self.fits, std::cmp::Reverse(self.misfits), self.separator == self.format.separator)
    }
}

/// The earliest of the best.
fn take_best(readings: &mut Vec<Reading>) -> Option<Reading> {
    let best = readings.iter().map(Reading::rank).max()?;
    let index = readings.iter().position(|reading| reading.rank() == best)?;
    Some(readings.remove(index))
}

struct Detector<'a> {
    sample: &'a [Line<'a>],
    options: &'a TraceOptions,
}

/// A line that may be the header, when it is split in one way.
struct HeaderLine {
    index: usize,
    separator: Separator,
    header: Header,
}

impl Detector<'_> {
    fn formats(&self) -> impl Iterator<Item = &'static Format> {
        FORMATS.iter().filter(|format| self.options.format.is_none_or(|chosen| chosen.0 == format.name))
    }

    fn header_lines(&self) -> Vec<HeaderLine> {
        let mut found = Vec::new();
        for (index, &line) in self.sample.iter().enumerate().take(TITLE_LINES) {
            for separator in Separator::ALL {
                let header = Header::new(&Splitter::new(separator).split(line.text));
                found.push(HeaderLine { index, separator, header });
            }
            if looks_like_a_row(line) {
                break;
            }
        }
        found
    }

    fn under_header(
        &self,
        format: &'static Format,
        at: &HeaderLine,
        mut roles: Roles,
    ) -> Result<Reading, TraceError> {
        let mut splitter = Splitter::new(at.separator);
        let mut preamble = at.index + 1;
        let next_line = |preamble: usize| self.sample.get(preamble).map_or(&[][..], |line| line.text);
        let has_units = roles.take_units(&splitter.split(next_line(preamble)));
        preamble += usize::from(has_units);
        let is_known = matches!(format.shape, Shape::Columns(..));
        let guesses =
            if is_known { Vec::new() } else { roles.guess_from(&splitter.split(next_line(preamble))) };
        let described = roles.describe();

        let columns = Columns::new(roles.list, Spare::Refused, self.options.request_bytes);
        if !columns.has_sizes() {
            return Err(self.sample[at.index].error(LineError::NoSizeColumn));
        }
        let mut reading = Reading::new(format, at.separator, Box::new(columns), preamble);
        if !guesses.is_empty() {
            let guesses = guesses.join("; ");
            reading.guesses.push(format!(
                "The header leaves it open, so {guesses}. To change that, edit --columns {described}"
            ));
        } else if has_units || !is_known {
            reading.notes.push(format!("The header is read as --columns {described}"));
        }
        Ok(reading.scored(self.sample).noting_titles(&self.sample[..at.index]))
    }

    fn by_header(&self) -> Result<Option<Reading>, TraceError> {
        let mut readings = Vec::new();
        let mut refusal = None;
        for at in self.header_lines() {
            let mut is_matched = false;
            for format in self.formats() {
                let roles = match format.shape {
                    // A later layout has fewer columns, and would pass over damage in the others.
                    Shape::Columns(..) if is_matched => None,
                    Shape::Columns(columns, _) => at.header.of_format(columns),
                    Shape::Header => at.header.by_synonyms(),
                    Shape::Own(_) => None,
                };
                is_matched |= roles.is_some();
                match roles.map(|roles| self.under_header(format, &at, roles)) {
                    Some(Ok(reading)) => readings.push(reading),
                    Some(Err(error)) => refusal = Some(error),
                    None => {}
                }
            }
        }
        // A known header holds even where the looser reading by synonyms would take a damaged row too.
        let is_known = |reading: &Reading| matches!(reading.format.shape, Shape::Columns(..));
        if readings.iter().any(|reading| is_known(reading) && reading.fits > 0) {
            readings.retain(is_known);
        }
        match (take_best(&mut readings), refusal) {
            (None, Some(refusal)) => Err(refusal),
            (reading, _) => Ok(reading),
        }
    }

    fn parser_of(&self, format: &Format) -> Option<Box<dyn Parser>> {
        match format.shape {
            Shape::Columns(columns, spare) => {
                let roles = columns.iter().map(|&(_, role)| role).collect();
                Some(Box::new(Columns::new(roles, spare, self.options.request_bytes)))
            }
            Shape::Own(parser) => Some(parser()),
            Shape::Header => None,
        }
    }

    fn by_rows(&self) -> Result<Reading, TraceError> {
        let mut readings = Vec::new();
        for format in self.formats() {
            for separator in Separator::ALL {
                let reading = self.parser_of(format).map(|parser| Reading::new(format, separator, parser, 0));
                readings.extend(reading.map(|reading| reading.scored(self.sample)));
            }
        }
        if self.options.format.is_some() && readings.iter().all(|reading| reading.fits == 0) {
            return self.most_like_a_table(readings).ok_or_else(|| self.unknown());
        }
        let is_plausible = |best: &Reading| best.fits > 0 && best.misfits <= 10 * best.fits;
        let best =
            take_best(&mut readings).filter(|best| is_plausible(best) || self.options.format.is_some());
        let mut best = best.ok_or_else(|| self.unknown())?;

        readings.retain(|other| other.fits >= best.fits && other.format.name != best.format.name);
        let mut rivals: Vec<_> = readings.iter().map(|other| other.format.name).collect();
        rivals.dedup();
        let name = best.format.name;
        match rivals[..] {
            [] => {}
            ["disksim"] if name == "mqsim" => {
                best.notes.push(
                    "Times are read as ns, being whole numbers; --format disksim reads them as ms.".into(),
                );
            }
            _ => {
                let rivals = rivals.join(" or ");
                best.guesses
                    .push(format!("It is read as {name}, but could be {rivals}; --format settles that."));
            }
        }
        let titles = &self.sample[..best.preamble];
        Ok(best.noting_titles(titles))
    }

    /// Where no reading fits, the one whose separator the rows have, so that its error names the real flaw.
    fn most_like_a_table(&self, readings: Vec<Reading>) -> Option<Reading> {
        let row = self.first_row()?;
        let best = readings
            .into_iter()
            .rev()
            .max_by_key(|reading| Splitter::new(reading.separator).split(row.text).len())?;
        let has_rows = best.preamble < self.sample.len();
        Some(if has_rows { best } else { Reading { preamble: 0, ..best } })
    }

    fn first_row(&self) -> Option<Line<'_>> {
        self.sample.iter().find(|&&line| looks_like_a_row(line)).or(self.sample.last()).copied()
    }

    fn unknown(&self) -> TraceError {
        for at in self.header_lines() {
            if let Some(what) = at.header.missing_column() {
                return self.sample[at.index].error(LineError::Missing { what });
            }
        }
        let row = self.sample.iter().find(|&&line| looks_like_a_row(line)).or(self.sample.first());
        let Some(&row) = row else { return TraceError::Empty };
        row.error(thousands_in(row, None).or_else(|| empty_column(row)).unwrap_or(LineError::UnknownFormat))
    }

    fn by_map(&self, map: &ColumnMap) -> Result<Reading, TraceError> {
        let has_names = map.names().next().is_some();
        let header_lines = self.header_lines();
        let mut readings = Vec::new();
        for at in header_lines.iter().filter(|at| has_names || at.index == 0) {
            let Some(roles) = map.roles(&at.header) else { continue };
            let columns = Columns::new(roles, Spare::AtEnd, self.options.request_bytes);
            if !columns.has_sizes() {
                return Err(self.sample[at.index].error(LineError::NoSizeColumn));
            }
            let preamble = if has_names { at.index + 1 } else { 0 };
            let reading =
                Reading::new(&MAPPED, at.separator, Box::new(columns), preamble).scored(self.sample);
            let titles = &self.sample[..reading.preamble - usize::from(has_names)];
            readings.push(reading.noting_titles(titles));
        }
        let best = match readings.iter().any(|reading| reading.fits > 0) {
            true => take_best(&mut readings),
            false => self.most_like_a_table(readings),
        };
        best.ok_or_else(|| {
            let is_missing = |name: &&str| header_lines.iter().all(|at| at.header.position(name).is_none());
            let name = map.names().find(is_missing).or(map.names().next());
            TraceError::NoSuchColumn { name: name.unwrap_or_default().into() }
        })
    }
}

/// `sample` is the file's first lines, of which there is at least one.
pub(super) fn detect(sample: &[Line<'_>], options: &TraceOptions) -> Result<Reading, TraceError> {
    let detector = Detector { sample, options };
    if let Some(map) = &options.columns {
        return detector.by_map(map);
    }
    match detector.by_header()? {
        Some(reading) => Ok(reading),
        None => detector.by_rows(),
    }
}

/// Refuses what is no text, by its first bytes.
pub(super) fn check_is_text(head: &[u8]) -> Result<(), TraceError> {
    const TAR_MAGIC_OFFSET: usize = 257;
    if head.get(TAR_MAGIC_OFFSET..).is_some_and(|rest| rest.starts_with(b"ustar")) && head.contains(&0) {
        return Err(TraceError::Archive { kind: "tar", command: "tar -xOf ARCHIVE NAME" });
    }
    if head.starts_with(b"PK\x03\x04") {
        return Err(TraceError::Archive { kind: "zip or spreadsheet", command: "unzip -p ARCHIVE NAME" });
    }
    if head.iter().take(64).filter(|&&byte| byte == 0).count() > 4 {
        return Err(TraceError::Binary);
    }
    Ok(())
}
