//! About where each row's id or text lies. A lookup reads the row's place and then what that points at; with these in
//! RAM, both come in one round trip. They only give hints, so damage to them changes no answer.

use zerocopy::FromBytes;

use crate::base::error::Result;
use crate::format::address::LocalRow;
use crate::format::graph::GraphLayout;
use crate::format::ids::IdPlace;
use crate::format::sector::Table;
use crate::format::texts::TextPlace;
use crate::storage::port::{FileRef, Port};
use crate::storage::read::FileId;

/// The longest pack has fewer.
const MOST_BLOCKS: u64 = 520;

pub(crate) struct Signposts {
    places: Table,
    strings: Table,
    /// Each row that starts in a later block of `strings` than the row before it, with that block.
    posts: Vec<(u32, u64)>,
}

impl Signposts {
    pub async fn of_ids(port: &mut Port<'_>, file: FileRef<'_>, layout: &GraphLayout) -> Result<Self> {
        let block_of = |place: &[u8]| Some(IdPlace::read_from_bytes(place).ok()?.sector.get().into());
        Self::load(port, file, layout.id_places, layout.id_text, block_of).await
    }

    pub async fn of_texts(port: &mut Port<'_>, file: FileRef<'_>, layout: &GraphLayout) -> Result<Self> {
        let block_of =
            |place: &[u8]| Some(layout.packs.block_of(TextPlace::read_from_bytes(place).ok()?.pack_start.get()));
        Self::load(port, file, layout.text_places, layout.packs, block_of).await
    }

    async fn load(
        port: &mut Port<'_>,
        file: FileRef<'_>,
        places: Table,
        strings: Table,
        block_of: impl Fn(&[u8]) -> Option<u64>,
    ) -> Result<Self> {
        let mut posts: Vec<(u32, u64)> = Vec::new();
        port.scan(file, &places, |first, records| {
            for (row, place) in (first..).zip(records.chunks(places.record_bytes)) {
                let is_later =
                    |block: &u64| *block < strings.blocks() && posts.last().is_none_or(|last| last.1 < *block);
                posts.extend(block_of(place).filter(is_later).map(|block| (row as u32, block)));
            }
            Ok(())
        })
        .await?;
        posts.shrink_to_fit();
        Ok(Self { places, strings, posts })
    }

    pub fn hint(&self, port: &mut Port<'_>, file: FileId, rows: &[LocalRow]) {
        for &row in rows {
            let next = self.posts.partition_point(|&(first, _)| first <= row.0);
            let Some(&(_, start)) = self.posts[..next].last() else { continue };
            let end =
                self.posts.get(next).map_or(self.strings.blocks(), |&(_, block)| block + 1).min(start + MOST_BLOCKS);
            let place = self.places.sector_of(row.into());
            port.hint(file, place..place + 1);
            port.hint(file, self.strings.block_sector(start)..self.strings.block_sector(end));
        }
    }
}
