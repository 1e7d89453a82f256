# A tag such as v0.2.0 builds the archives and the wheels, and attaches them to a draft release.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: Check that the tag is the version
        if: github.ref_type == 'tag'
        run: grep --quiet --line-regexp --fixed-strings "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      - run: rustup default stable
      - run: .ci/release
      - name: Run the main job from the archive and from the wheel
        run: |
          tar --extract --file dist/*-x86_64-linux.tar.gz --directory "$RUNNER_TEMP" --strip-components 1
          "$RUNNER_TEMP/bin/nmfstream" fit configs/digits.toml --out "$RUNNER_TEMP/archive"
          python3 -m venv "$RUNNER_TEMP/venv"
          "$RUNNER_TEMP/venv/bin/pip" install dist/*x86_64*.whl
          "$RUNNER_TEMP/venv/bin/nmfstream" fit configs/digits.toml --out "$RUNNER_TEMP/wheel"
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist

  draft:
    if: github.ref_type == 'tag'
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist
      - run: gh release create "$GITHUB_REF_NAME" dist/* --draft --repo "$GITHUB_REPOSITORY" --notes "See the README."
        env:
          GH_TOKEN: ${{ github.token }}
