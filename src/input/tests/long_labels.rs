//! Tests of the labels of long tables, and of `where` on their entries.

use std::collections::BTreeMap;

use arrow::array::{Date32Array, DictionaryArray, Int64Array};
use arrow::datatypes::{DataType, Int32Type};
use ndarray::array;

use super::*;
use crate::error::ErrorKind::{self, Data};

const TRIPLES: &str = "triples = ['shop', 'item', 'units']";

fn sales(folder: &Folder) -> PathBuf {
    folder.write(
        "sales.csv",
        "day,shop,region,item,units\n\
         2024-03-01,2,north,a,1\n2024-02-28,1,,a,2\n2024-02-29,3,south,b,3\n\
         2024-03-02,1,,b,4\n2024-03-05,2,north,a,5\n2024-02-01,2,north,c,6\n",
    )
}

#[test]
fn a_label_is_carried_once_for_each_sample_and_one_that_varies_is_refused() {
    let folder = Folder::new();
    let path = sales(&folder);
    let dataset = open(&path, &format!("{TRIPLES}\nid_columns = ['region', 'shop']")).unwrap();
    assert_eq!(labels_of(&dataset), ["1 ", "2 north", "3 south"]);
    assert_eq!(values_of(&dataset.matrix), array![[2., 4., 0.], [6., 0., 6.], [0., 3., 0.]]);
    let swapped = "triples = ['item', 'shop', 'units']\nsamples = 'columns'\nid_columns = ['region']";
    assert_eq!(labels_of(&open(&path, swapped).unwrap()), labels_of(&dataset));
    assert_refused(open(&path, &format!("{TRIPLES}\nid_columns = ['day']")), Data, &["\"day\"", "shop = 1"]);
}

#[test]
fn where_chooses_entries_and_drops_the_samples_that_have_none_left() {
    let folder = Folder::new();
    let path = sales(&folder);
    let chosen = |more: &str| open(&path, &format!("{TRIPLES}\n{more}"));
    for labels in ["['region']", "['region', 'day']"] {
        let march = chosen(&format!("where = \"day >= '2024-3-1'\"\nid_columns = {labels}")).unwrap();
        assert_eq!(labels_of(&march), ["1 ", "2 north"]);
        assert_eq!(values_of(&march.matrix), array![[0., 4., 0.], [6., 0., 0.]]);
        assert_eq!((march.dropped[0].step.as_str(), march.dropped[0].samples), ("where", 1));
    }
    let one_day = chosen("where = \"day == '2024-03-02' or units == 3\"\nid_columns = ['day']").unwrap();
    assert_eq!(labels_of(&one_day), ["1 2024-03-02", "3 2024-02-29"]);
    assert_eq!(labels_of(&chosen("where = \"region != 'south' and item != 'a'\"").unwrap()), ["2"]);
    assert_eq!(labels_of(&chosen("where = 'shop > 1'").unwrap()), ["2", "3"]);
    assert_refused(chosen("where = \"day > '2025-01-01'\""), Data, &["leaves no sample"]);
    assert_refused(chosen("where = \"regoin == 'a'\""), ErrorKind::Settings, &["nearest is `region`"]);
}

#[test]
fn the_keys_of_partitions_are_labels_unless_they_vary() {
    let folder = Folder::new();
    for (region, shop) in [("north", 1), ("south", 2)] {
        for hour in [9, 10] {
            let column = |value: i64| Arc::new(Int64Array::from(vec![value])) as ArrayRef;
            let batch =
                table(vec![("shop", column(shop)), ("item", column(hour)), ("units", column(shop * hour))]);
            let name = format!("v/region={region}/at=2024-03-01 {hour:02}%3A00%3A00/0.parquet");
            folder.parquet(&name, &batch, 1);
        }
    }
    let context = context(AMPLE);
    let all = load(&Source::files(), &settings(&folder.path("v"), TRIPLES), &context).unwrap();
    assert_eq!(labels_of(&all), ["1 north", "2 south"]);
    assert!(context.warnings()[0].contains("\"at\" varies"));
    let early = open(&folder.path("v"), &format!("{TRIPLES}\nwhere = \"at <= '2024-03-01 9:00'\"")).unwrap();
    assert_eq!(values_of(&early.matrix), array![[9., 0.], [18., 0.]]);
    assert_eq!(labels_of(&early)[1], "2 south 2024-03-01 09:00:00");
}

/// Under the tight budget, the samples' keys go to scratch and the sort merges many pieces. The cache of
/// recently seen samples' labels hardly ever hits.
#[test]
fn many_shuffled_samples_keep_their_typed_labels_under_any_budget() {
    let folder = Folder::new();
    let shops: Vec<u64> = (0..9000).map(|entry| crate::random::bits(3, 0, entry) % 2500).collect();
    let region = |shop: u64| (!shop.is_multiple_of(7)).then(|| "r".repeat(1 + shop as usize % 200));
    let day = |entry: usize| (entry % 10) as i32;
    let batch = |odd_entry: usize| {
        let regions: Vec<_> = shops.iter().map(|&shop| region(shop)).collect();
        let opened =
            shops.iter().enumerate().map(|(entry, &shop)| shop as i32 + i32::from(entry == odd_entry));
        table(vec![
            ("shop", Arc::new(StringArray::from_iter_values(shops.iter().map(|shop| format!("s{shop}"))))),
            ("item", Arc::new(Int64Array::from_iter_values((0..9000).map(|entry| entry % 3)))),
            ("units", Arc::new(Int64Array::from_value(1, 9000))),
            (
                "region",
                Arc::new(regions.iter().map(Option::as_deref).collect::<DictionaryArray<Int32Type>>()),
            ),
            ("opened", Arc::new(Date32Array::from_iter_values(opened))),
            ("day", Arc::new(Date32Array::from_iter_values((0..9000).map(day)))),
        ])
    };
    let mut totals = BTreeMap::<u64, f64>::new();
    (0..9000)
        .filter(|&entry| day(entry) < 6)
        .for_each(|entry| *totals.entry(shops[entry]).or_default() += 1.0);
    let input = format!("{TRIPLES}\nid_columns = ['region', 'opened']");
    let path = folder.parquet("v.parquet", &batch(usize::MAX), 500);
    let dataset = open(&path, &format!("{input}\nwhere = \"day < '1970-01-07'\"")).unwrap();
    assert_eq!(dataset.samples(), totals.len());
    assert_eq!(dataset.labels.as_ref().unwrap().schema().field(2).data_type(), &DataType::Date32);
    for (labels, values) in labels_of(&dataset).iter().zip(values_of(&dataset.matrix).rows()) {
        let shop: u64 = labels[1..labels.find(' ').unwrap()].parse().unwrap();
        let opened = Date32Array::from(vec![shop as i32]).value_as_date(0).unwrap();
        assert_eq!(*labels, format!("s{shop} {} {opened}", region(shop).unwrap_or_default()));
        assert_eq!(values.sum(), totals[&shop]);
    }
    let odd_entry = (1..9000).rfind(|&entry| shops[entry] == shops[0]).unwrap();
    let path = folder.parquet("v.parquet", &batch(odd_entry), 500);
    for memory in [AMPLE, TIGHT + (1 << 17)] {
        let outcome = load(&Source::files(), &settings(&path, &input), &context(memory));
        assert_refused(outcome, Data, &["\"opened\"", &format!("shop = s{}.", shops[0])]);
    }
}
