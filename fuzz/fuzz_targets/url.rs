//! Any text is a store or an error, and no error shows a password. Opening connects to nothing.

#![no_main]

const SCHEMES: [&str; 8] = [
    "redis",
    "redis+unix",
    "rediss+cluster",
    "redis+sentinel",
    "postgres",
    "memcached",
    "sqlite",
    "memory",
];

libfuzzer_sys::fuzz_target!(|input: (u8, &str, &str)| {
    let (scheme, password, rest) =
        (SCHEMES[usize::from(input.0) % SCHEMES.len()], input.1, input.2);
    // Those name files to read.
    if ["_file", "sslrootcert", "sslcert", "sslkey"]
        .iter()
        .any(|word| password.contains(word) || rest.contains(word))
    {
        return;
    }
    // Longer than the fuzzer finds by itself.
    let secret = blake3::hash(rest.as_bytes()).to_hex();
    let login =
        if scheme == "sqlite" { String::new() } else { format!("//user:{password}{secret}@") };
    for url in [rest.to_owned(), format!("{scheme}:{rest}"), format!("{scheme}:{login}{rest}")] {
        if let Err(error) = memo_runtime::store::open(&url) {
            assert!(!error.to_string().contains(&secret[..]));
        }
    }
});
