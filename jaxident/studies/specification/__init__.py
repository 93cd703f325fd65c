"""What a study is, in Python, in TOML and as stored."""
