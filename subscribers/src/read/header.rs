//! Finds a table's header, and with it the separator and the place of each column.

use csv::StringRecord;

use super::rows::Rows;
use crate::Problem;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// The header is sought in this much of the file.
const MAX_PREAMBLE: usize = 64 << 10;

/// The columns that mean something here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Column {
    Id,
    Name,
    Parent,
    ParentId,
    AnchorId,
    Ipv4,
    Ipv6,
    DownMin,
    UpMin,
    DownMax,
    UpMax,
    Vlan,
    Comment,
    Sqm,
}

const TITLES: [&str; Column::Sqm as usize + 1] = [
    "Circuit ID",
    "Circuit Name",
    "Parent Node",
    "Parent Node ID",
    "Anchor Node ID",
    "IPv4",
    "IPv6",
    "Download Min Mbps",
    "Upload Min Mbps",
    "Download Max Mbps",
    "Upload Max Mbps",
    "VLAN",
    "Comment",
    "sqm",
];

impl Column {
    pub(super) const RATES: [Self; 4] = [Self::DownMin, Self::UpMin, Self::DownMax, Self::UpMax];

    pub(super) fn title(self) -> &'static str {
        TITLES[self as usize]
    }
}

/// A name's letters and digits in lower case, without a last `Mbps`.
pub(super) fn plain(name: &str) -> String {
    let letters = name.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase);
    letters.collect::<String>().replace("mbps", "").replace("mbits", "")
}

#[derive(Clone, Debug)]
pub(super) struct Header {
    places: [Option<usize>; TITLES.len()],
    /// Up to the last column that has a title.
    pub(super) width: usize,
    pub(super) separator: u8,
}

impl Header {
    /// Returns the rows that follow it too.
    pub(super) fn find(text: &str) -> Result<(Self, Rows<'_>), Problem> {
        let titles = TITLES.map(plain);
        let (mut offset, mut best) = (0, None::<(usize, usize, usize, u8, StringRecord)>);
        for (line, content) in (1..).zip(text.split_inclusive('\n')) {
            offset += content.len();
            if offset > MAX_PREAMBLE || best.as_ref().is_some_and(|best| best.0 >= 4) {
                break;
            }
            for separator in SEPARATORS.into_iter().filter(|_| plain(content).contains("circuit")) {
                let mut cells = StringRecord::new();
                Rows::new(content, separator, line, 0).next(&mut cells);
                let known = cells.iter().filter(|cell| titles.contains(&plain(cell))).count();
                if known > best.as_ref().map_or(0, |best| best.0) {
                    best = Some((known, line, offset, separator, cells));
                }
            }
        }
        let Some((_, line, offset, separator, cells)) = best else {
            let cure = "start with a row such as: Circuit ID,Circuit Name,Parent Node,IPv4,IPv6,\
                        Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps";
            return Err(Problem::new("the file has no header with a \"Circuit ID\"", cure).at(1));
        };
        let header = Self::of(&cells, separator).map_err(|problem| problem.at(line))?;
        let rows = Rows::new(&text[offset..], separator, line + 1, header.width);
        Ok((header, rows))
    }

    fn of(cells: &StringRecord, separator: u8) -> Result<Self, Problem> {
        let cells: Vec<_> = cells.iter().map(plain).collect();
        let mut places = [None; TITLES.len()];
        for (place, title) in places.iter_mut().zip(TITLES) {
            let mut found = (0..cells.len()).filter(|&at| cells[at] == plain(title));
            *place = found.next();
            if found.next().is_some() && title != Column::Comment.title() {
                let cause = "two columns have this header, and either could be meant";
                return Err(Problem::new(cause, "remove or rename one").under(title));
            }
        }
        let width = cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
        let header = Self { places, width, separator };
        let address =
            if header.place(Column::Ipv6).is_some() { Column::Ipv6 } else { Column::Ipv4 };
        let needed = [Column::Id, address, Column::DownMax, Column::UpMax].into_iter();
        let missing: Vec<_> =
            needed.filter(|&it| header.place(it).is_none()).map(Column::title).collect();
        if missing.is_empty() {
            return Ok(header);
        }
        let cause = format!("the header lacks \"{}\"", missing.join("\" and \""));
        Err(Problem::new(cause, "add the column, or correct its header's spelling"))
    }

    pub(super) fn place(&self, column: Column) -> Option<usize> {
        self.places[column as usize]
    }

    /// A row's text in `column`, which is empty if there is no such cell.
    pub(super) fn cell<'a>(&self, row: &'a StringRecord, column: Column) -> &'a str {
        let text = self.place(column).and_then(|place| row.get(place)).unwrap_or_default().trim();
        // A space after the separator hides quotes from the reader. Exports write `="007"` to keep zeros.
        let opened = text.strip_prefix("=\"").or_else(|| text.strip_prefix('"'));
        opened
            .and_then(|text| text.strip_suffix('"'))
            .filter(|it| !it.contains('"'))
            .unwrap_or(text)
    }

    /// The same without the two columns of node IDs, if it has them.
    pub(super) fn without_node_ids(&self) -> Option<Self> {
        let gone = [self.place(Column::ParentId)?, self.place(Column::AnchorId)?];
        let moved = |place: usize| place - gone.iter().filter(|&&gone| gone < place).count();
        let places = self.places.map(|place| place.filter(|it| !gone.contains(it)).map(moved));
        Some(Self { places, width: self.width - gone.len(), separator: self.separator })
    }
}
