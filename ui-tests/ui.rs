//! Promises 1 and 8: every signature compiles and caches, and every mistake gets its error.

#[test]
fn signatures_cache_and_mistakes_are_compile_errors() {
    let cases = trybuild::TestCases::new();
    cases.pass("pass/*.rs");
    cases.compile_fail("fail/*.rs");
}
