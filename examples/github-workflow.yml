# A signed, encrypted bundle from one job to another. Copy this to .github/workflows/, and put the
# release's tarball, estream-VERSION.tgz, in your repository's tools folder. Write its version in
# place of VERSION below. Make the keys once:
#
#   estream keygen -o bundle.key
#   estream keygen --type ed25519 -o ci.key
#   gh secret set BUNDLE_KEY < bundle.key; gh variable set BUNDLE_PUBLIC < bundle.key.pub
#   gh secret set SIGNING_KEY < ci.key;    gh variable set SIGNING_PUBLIC < ci.key.pub
name: bundle
on: push
permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      # With the runner's own Node, a global install fails, as it may not write to the man folder.
      - uses: actions/setup-node@v6
        with: { node-version: 24 }
      - run: npm install --global --offline --ignore-scripts ./tools/estream-VERSION.tgz
      - run: make dist
      - name: Pack and sign
        env:
          ESTREAM_RECIPIENT: ${{ vars.BUNDLE_PUBLIC }}
          SIGNING_KEY: ${{ secrets.SIGNING_KEY }}
        run: estream pack dist --solid --meta "commit=$GITHUB_SHA" --sign <(printenv SIGNING_KEY) -o dist.estream
      - uses: actions/upload-artifact@v7
        with: { name: bundle, path: dist.estream, compression-level: 0 }

  deploy:
    needs: build
    if: github.ref == 'refs/heads/main'
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-node@v6
        with: { node-version: 24 }
      - run: npm install --global --offline --ignore-scripts ./tools/estream-VERSION.tgz
      - uses: actions/download-artifact@v8
        with: { name: bundle }
      - name: Check the signature and unpack
        env:
          ESTREAM_IDENTITY: ${{ secrets.BUNDLE_KEY }}
          SIGNING_PUBLIC: ${{ vars.SIGNING_PUBLIC }}
        run: estream unpack dist.estream --signer <(printenv SIGNING_PUBLIC) -C release
