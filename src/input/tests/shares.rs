use arrow::array::{Float64Array, Int32Array, ListArray};
use arrow::datatypes::Float64Type;
use ndarray::{Axis, concatenate, s};

use super::*;
use crate::runtime::{Cluster, Share};

fn share(path: &Path, input: &str, index: usize, count: usize) -> Result<Dataset<'static>> {
    let mut context = context(AMPLE);
    context.cluster = Cluster::of(Share { index, count });
    load(&Source::files(), &settings(path, input), &context)
}

fn assert_shares_make_the_whole(path: &Path, input: &str) {
    let whole = open(path, input).unwrap();
    for count in [2, 3, whole.matrix.rows + 2] {
        let shares: Vec<_> = (0..count).map(|index| share(path, input, index, count).unwrap()).collect();
        let blocks: Vec<_> = shares.iter().map(|share| values_of(&share.matrix)).collect();
        let stacked =
            concatenate(Axis(0), &blocks.iter().map(|block| block.view()).collect::<Vec<_>>()).unwrap();
        assert_eq!(stacked, values_of(&whole.matrix), "{path:?} {input} in {count}");
        assert_eq!(shares.iter().flat_map(labels_of).collect::<Vec<_>>(), labels_of(&whole));
        assert_eq!(shares.iter().map(|share| share.stats.sum).sum::<f64>(), whole.stats.sum);
        let common = |of: &Dataset| (names_of(of), of.label_names(), of.double, of.fingerprint.clone());
        assert!(
            shares
                .iter()
                .all(|share| common(share) == common(&whole) && share.matrix.rows < whole.matrix.rows)
        );
    }
}

#[test]
fn the_shares_of_every_kind_of_input_make_the_whole() {
    for one_in in [1, 14] {
        let folder = Folder::new();
        let values = sample(13, 11, one_in);
        let mut paths = folder.every_table(&wide(&values, 0), 5).to_vec();
        paths.push(folder.npy("c.npy", "<f8", &[13, 11], false, values.iter().copied()));
        paths.push(folder.npy("f.npy", "<f8", &[13, 11], true, values.t().iter().copied()));
        let rows = values.rows().into_iter().map(|row| Some(row.to_vec().into_iter().map(Some)));
        let lists = Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>(rows));
        paths.push(folder.parquet("lists.parquet", &table(vec![("v", lists)]), 5));
        let lines = values
            .indexed_iter()
            .map(|((row, column), value)| format!("{} {} {value}\n", row + 1, column + 1));
        paths.push(folder.write("v.tns", lines.collect::<String>()));
        for (part, rows) in [0..0, 0..4, 4..5, 5..13].into_iter().enumerate() {
            let block = values.slice(s![rows.clone(), ..]).to_owned();
            folder.parquet(&format!("tables/{part}.parquet"), &wide(&block, rows.start), 3);
            folder.npy(&format!("arrays/{part}.npy"), "<f8", block.shape(), false, block.iter().copied());
        }
        paths.extend([folder.path("tables"), folder.path("arrays")]);
        let dataset = open(&paths[0], "").unwrap();
        paths.push(folder.path("v.nmfstore"));
        dataset.save(&folder.path("v.nmfstore"), &context(AMPLE)).unwrap();
        for path in paths {
            assert_eq!(values_of(&open(&path, "").unwrap().matrix), values);
            assert_eq!(values_of(&open(&path, "samples = 'columns'").unwrap().matrix), values.t());
            assert_shares_make_the_whole(&path, "");
            assert_shares_make_the_whole(&path, "samples = 'columns'");
        }
    }
}

#[test]
fn the_shares_of_a_long_table_make_the_whole() {
    let batch = table(vec![
        ("doc", Arc::new(Int32Array::from(vec![9, 1, 5, 1]))),
        ("term", Arc::new(Int32Array::from(vec![0, 1, 2, 3]))),
        ("n", Arc::new(Float64Array::from(vec![1., 2., 3., 4.]))),
    ]);
    let folder = Folder::new();
    assert_shares_make_the_whole(&folder.parquet("v.parquet", &batch, 2), "triples = ['doc', 'term', 'n']");
}

#[test]
fn a_share_reads_no_values_but_its_own() {
    let folder = Folder::new();
    let mut values = sample(10, 2, 1);
    values[[8, 1]] = -1.0;
    let path = folder.parquet("v.parquet", &wide(&values, 0), 10);
    assert!(share(&path, "", 0, 2).is_ok());
    assert_refused(share(&path, "", 1, 2), ErrorKind::Data, &["row 8 (\"s8\"), column 1"]);
    let first = folder.parquet("v/0.parquet", &wide(&sample(10, 2, 1), 0), 10);
    folder.write("v/1.parquet", vec![0; fs::read(first).unwrap().len()]);
    assert!(share(&folder.path("v"), "", 0, 2).is_ok());
    assert_refused(share(&folder.path("v"), "", 1, 2), ErrorKind::Data, &["1.parquet"]);
}
