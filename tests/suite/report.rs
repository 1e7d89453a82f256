//! `report.html`, and users' text in it and in CSV.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float32Array, RecordBatch, StringArray};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::browser::Browser;
use crate::program::Sandbox;

const SCRIPT: &str = "<script>alert(1)</script>";

/// `v.parquet`, in which a feature is named as a script and a label as a formula.
fn with_odd_names() -> Sandbox {
    let sandbox = Sandbox::new();
    let numbers = |values: [f32; 3]| Arc::new(Float32Array::from(values.to_vec())) as ArrayRef;
    let labels = Arc::new(StringArray::from(vec!["=1+1", "<img src=x>", "plain"])) as ArrayRef;
    let columns =
        [("<b>id", labels), (SCRIPT, numbers([9.0, 1.0, 2.0])), ("other", numbers([1.0, 5.0, 3.0]))];
    let table = RecordBatch::try_from_iter(columns).unwrap();
    let mut writer = ArrowWriter::try_new(Vec::new(), table.schema(), None).unwrap();
    writer.write(&table).unwrap();
    sandbox.write("v.parquet", writer.into_inner().unwrap());
    sandbox
}

#[test]
fn names_and_labels_stay_text() {
    let sandbox = with_odd_names();
    sandbox.succeed("fit v.parquet --rank 2 --out out");
    let page = sandbox.text("out/report.html");
    assert!(page.contains("&lt;script&gt;alert(1)&lt;/script&gt;") && page.contains("&lt;img src=x&gt;"));
    assert!(["<script", "<img", "<b>"].iter().all(|tag| !page.contains(tag)));
    let figure = sandbox.text("out/figure-components.svg");
    assert!(
        figure.contains("&lt;script&gt;")
            && figure.contains("&lt;img src=x&gt;")
            && !figure.contains("<script")
    );
    for (file, text) in [("out/W.parquet", SCRIPT), ("out/H.parquet", "=1+1")] {
        let builder =
            ParquetRecordBatchReaderBuilder::try_new(std::fs::File::open(sandbox.path(file)).unwrap());
        let table = builder.unwrap().build().unwrap().next().unwrap().unwrap();
        assert_eq!(table.column(0).as_string::<i32>().value(0), text);
    }
    sandbox.succeed("fit v.parquet --rank 2 --out csv --output-format csv");
    assert!(sandbox.text("csv/H.csv").starts_with("<b>id,component_1,component_2\n'=1+1,"));
}

#[test]
fn components_take_the_form_that_suits_them_in_a_page_that_stays_small() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate planted v.npy --samples 2000 --features 600 --rank 60");
    let fit = "fit v.npy --rank 60 --init random --max-iterations 2 --overwrite --out out";
    sandbox.succeed(fit);
    let curves = sandbox.text("out/report.html");
    assert_eq!((curves.matches("<svg").count(), curves.matches("<img").count()), (2 + 2 * 48, 0));
    assert!(curves.contains("the heaviest 48 of 60") && curves.len() < 1 << 20, "{}", curves.len());
    sandbox.succeed(&format!("{fit} --image-shape 10x20x3"));
    assert_eq!(sandbox.text("out/report.html").matches("<img").count(), 48);
    assert!(sandbox.succeed(&format!("{fit} --image-shape 8,8")).stderr.contains("warning: `image_shape`"));
}

/// Each sample is a mixture of the last two of 60 components, with a trace of all the others.
#[test]
fn the_heaviest_components_are_drawn_wherever_they_stand() {
    let sandbox = Sandbox::new();
    let row = |value: &dyn Fn(usize) -> usize| {
        (0..60).map(|at| value(at).to_string()).collect::<Vec<_>>().join(",")
    };
    let titles =
        |prefix: &str| (1..=60).map(|number| format!("{prefix}{number}")).collect::<Vec<_>>().join(",");
    let identity: Vec<_> = (0..60).map(|feature| row(&|at| usize::from(at == feature))).collect();
    let sample = row(&|at| if at < 58 { 10 } else { 30 });
    sandbox.write("v.csv", format!("kind,{}\n{}", titles("f"), format!("a,{sample}\n").repeat(70)));
    for (prefix, title) in [("known", "known60"), ("component_", "Component 60")] {
        sandbox.write("w.csv", format!("{}\n{}\n", titles(prefix), identity.join("\n")));
        sandbox.succeed("transform w.csv v.csv --group-by kind --image-shape 6x10 --out out --overwrite");
        let page = sandbox.text("out/report.html");
        assert!(
            page.contains(&format!(">{title}</span>")) && page.contains(&format!(">{title}</text>")),
            "{prefix}"
        );
        assert_eq!(page.matches("<img").count(), 48, "{prefix}");
    }
}

/// Each donor has a feature of its own, one sample is like no other, and the rank is one too many for the rest.
#[test]
fn the_page_opens_on_what_to_distrust_and_ends_with_the_run() {
    let sandbox = Sandbox::new();
    let noise = crate::matrices::noisy((200, 12), 12);
    let row = |at: usize| {
        let own = [50 * (at % 2), 50 * (1 - at % 2)].map(|value| if at == 7 { 0 } else { value });
        let rest: Vec<_> = noise.row(at).iter().map(ToString::to_string).collect();
        format!("cell{at},d{},{},{},{}\n", at % 2, own[0], own[1], rest.join(","))
    };
    let names: Vec<_> = ('a'..='l').map(String::from).collect();
    sandbox.write(
        "v.csv",
        format!("cell,donor,LEFT,RIGHT,{}\n{}", names.join(","), (0..200).map(row).collect::<String>()),
    );
    sandbox.succeed("fit v.csv --rank 2 --group-by donor --sample-fit --out out");
    let page = sandbox.text("out/report.html");
    let places = [
        "What to distrust",
        "follow <span class=id>donor",
        ">cell7 · d1</span> (",
        "<h2>Components",
        "<h2>Use by",
        "<h2>The run",
        "<h2>Convergence",
    ]
    .map(|text| page.find(text).unwrap_or_else(|| panic!("no {text}")));
    assert!(places.is_sorted() && !page.contains("unstable"), "{places:?}");
    assert!(sandbox.text("out/figure-usage-1.svg").contains(": LEFT, "));

    sandbox.succeed("generate uniform noise.npy --samples 200 --features 60");
    sandbox.succeed("fit noise.npy --rank 12 --restarts 4 --init random --max-iterations 20 --out noise");
    assert!(sandbox.text("noise/report.html").contains("These components are unstable"));
}

#[test]
#[ignore = "needs Chromium"]
fn reports_render_on_a_phone_with_no_console_error_and_no_request() {
    let sandbox = with_odd_names();
    let mut browser = Browser::start(&sandbox.path("profile"), 360);
    sandbox.write("faulty.html", "<img src=absent.png><script>console.error('seen')</script>");
    let faulty = browser.visit(&sandbox.path("faulty.html"));
    assert!(!faulty.complaints.is_empty() && faulty.requests.len() == 1, "{faulty:?}");

    sandbox.succeed("generate planted v.npy --samples 200 --features 36 --rank 3 --noise 0.05");
    sandbox.write("cube.bin", (1..=120).collect::<Vec<u8>>());
    crate::solving::answers::tumours(&sandbox, 6);
    for (job, text) in [
        ("transform catalogue.tsv tumours.tsv --recipe signatures --group-by sample", "T>G"),
        ("fit v.npy --rank 3 --recipe single-cell --restarts 3", "stability: "),
        ("fit v.parquet --rank 2", SCRIPT),
        ("fit v.npy --rank 3 --image-shape 6,6", "Component 3"),
        ("rank v.npy --ranks 2..5 --restarts 2", "Suggested rank: 3"),
        ("compare v.npy --rank 3 --max-iterations 20", "acc-parinom"),
        ("tensor cube.bin --shape 4,5,6 --dtype u8 --rank 2", "index on axis 3"),
    ] {
        sandbox.succeed(&format!("{job} --out out --overwrite"));
        let visit = browser.visit(&sandbox.path("out/report.html"));
        assert!(visit.complaints.is_empty() && visit.requests.is_empty(), "{job}: {visit:?}");
        assert!(browser.evaluate("document.body.innerText").as_str().unwrap().contains(text), "{job}");
        assert_eq!(browser.evaluate("[...document.images].every(image => image.naturalWidth == 6)"), true);
        assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true, "{job}");
        for name in sandbox.list("out").iter().filter(|name| name.ends_with(".svg")) {
            let visit = browser.visit(&sandbox.path("out").join(name));
            let is_sound = browser.evaluate("document.querySelector('parsererror, script') == null");
            assert!(visit.complaints.is_empty() && is_sound == true, "{job}: {name}");
        }
    }
}
