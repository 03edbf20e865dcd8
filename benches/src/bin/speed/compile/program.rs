//! The source of the program that is compiled: functions that each return a struct of their own.

use crate::generated::{CACHED_OPTIONS, FINISH, MEMO_OPTIONS};

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Cached,
    Memo,
    /// The structs derive serde's traits too, and `main` invalidates every third function by its handle.
    MemoWithSerde,
}

struct Key {
    parameters: &'static str,
    /// A `u64` made from the parameters.
    number: &'static str,
    arguments: &'static str,
    /// The key as a handle takes it.
    for_handle: &'static str,
}

const KEYS: [Key; 3] = [
    Key { parameters: "id: u64", number: "id", arguments: "black_box(1)", for_handle: "1" },
    Key {
        parameters: "name: String",
        number: "name.len() as u64",
        arguments: r#"black_box("a").to_owned()"#,
        for_handle: r#""a".to_owned()"#,
    },
    Key {
        parameters: "tenant: u32, id: u64",
        number: "u64::from(tenant) + id",
        arguments: "black_box(1), black_box(2)",
        for_handle: "(1, 2)",
    },
];

/// Types of field, each with a value made from `id`.
const FIELDS: [(&str, &str); 7] = [
    ("String", "id.to_string()"),
    ("Vec<String>", "vec![id.to_string()]"),
    ("Option<u64>", "id.checked_sub(1)"),
    ("bool", "id > 7"),
    ("Option<String>", "Some(id.to_string())"),
    ("Vec<u32>", "vec![id as u32]"),
    ("f64", "id as f64"),
];

/// The fields of struct `n`, after its id. They vary from struct to struct, so that the
/// compiler cannot merge their code.
fn fields(n: usize) -> impl Iterator<Item = (&'static str, &'static str)> {
    [0, n % 7, n / 7 % 7].into_iter().chain((n >= 49).then_some(1)).map(|at| FIELDS[at])
}

pub fn source(style: Style, functions: usize) -> String {
    let mut source = format!(
        "use std::hint::black_box;\n\n#[derive(Clone, Debug)]\npub struct DbError;\n{FINISH}"
    );
    let mut calls = String::new();
    let with_serde = style == Style::MemoWithSerde;
    let derives = if with_serde { ", serde::Serialize, serde::Deserialize" } else { "" };
    for n in 0..functions {
        // The order shifts with each three, so that the handles get every type of key.
        let Key { parameters, number, arguments, for_handle } = KEYS[(n + n / 3) % 3];
        calls += &format!("    finish(f{n}({arguments}));\n");
        let attribute = if style == Style::Cached {
            format!("cached::macros::cached({CACHED_OPTIONS})")
        } else if with_serde && n % 3 == 0 {
            calls += &format!("    finish(handle{n}().invalidate({for_handle}));\n");
            format!("memo_runtime::cached({MEMO_OPTIONS}, handle = handle{n})")
        } else {
            format!("memo_runtime::cached({MEMO_OPTIONS})")
        };
        let (declared, values): (String, String) = fields(n)
            .enumerate()
            .map(|(at, (of, value))| (format!(", pub v{at}: {of}"), format!(", v{at}: {value}")))
            .unzip();
        source += &format!(
            "
#[derive(Clone, Debug{derives})]
pub struct Row{n} {{ pub id: u64{declared} }}

#[{attribute}]
pub async fn f{n}({parameters}) -> Result<Option<Row{n}>, DbError> {{
    let id = {number} + {n};
    // As after a real query, the compiler must allow for every outcome.
    let found = black_box(Ok::<_, DbError>(true))?;
    Ok(found.then(|| Row{n} {{ id{values} }}))
}}
"
        );
    }
    format!("{source}\nfn main() {{\n{calls}}}\n")
}
