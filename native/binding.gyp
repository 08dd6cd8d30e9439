{
  "targets": [
    {
      "target_name": "kernel",
      "sources": ["kernel.c", "system.c", "xxh64.c"],
      "conditions": [
        # Bind at load, so that a Node without these OpenSSL symbols falls back instead of crashing.
        ["OS=='linux'", {"ldflags": ["-Wl,-z,now"]}]
      ]
    }
  ]
}
