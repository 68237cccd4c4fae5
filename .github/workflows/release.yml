# Builds every package, and for a tag drafts a release with them. It publishes to no registry.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  packages:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { target: x86_64-unknown-linux-gnu, runner: ubuntu-24.04, native: true }
          - { target: aarch64-unknown-linux-gnu, runner: ubuntu-24.04 }
          - { target: aarch64-apple-darwin, runner: macos-latest, native: true }
          - { target: x86_64-apple-darwin, runner: macos-latest }
          - { target: x86_64-pc-windows-msvc, runner: windows-latest, native: true }
    runs-on: ${{ matrix.runner }}
    env:
      TARGET: ${{ matrix.target }}
    steps:
      # The licence files of the packages are links.
      - run: git config --global core.symlinks true
      - uses: actions/checkout@v5
        with: { persist-credentials: false }
      - uses: actions/setup-python@v6
        with: { python-version: "3.13" }
      - run: rustup target add "$TARGET" && pip install --constraint .ci/requirements.txt maturin wheel
      - if: matrix.target == 'aarch64-unknown-linux-gnu'
        run: sudo apt-get update && sudo apt-get install -y gcc-aarch64-linux-gnu qemu-user
      - run: packaging/build "$TARGET" dist
      - if: matrix.native
        run: pip install --constraint .ci/requirements.txt dist/*.whl paho-mqtt pytest && pytest examples
      - uses: actions/upload-artifact@v4
        with:
          name: packages-${{ matrix.target }}
          path: dist
          if-no-files-found: error

  image:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
        with: { persist-credentials: false }
      - run: sudo apt-get update && sudo apt-get install -y buildah
      - run: packaging/build-image dist
      - uses: actions/upload-artifact@v4
        with:
          name: packages-image
          path: dist
          if-no-files-found: error

  release:
    needs: [packages, image]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v5
        with: { persist-credentials: false }
      - uses: actions/download-artifact@v5
        with: { pattern: packages-*, merge-multiple: true, path: dist }
      - run: packaging/write-checksums dist
      - uses: actions/upload-artifact@v4
        with: { name: checksums, path: dist/SHA256SUMS }
      - if: github.ref_type == 'tag'
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          # The tag must name the version that was built.
          test -f "dist/caddis-${GITHUB_REF_NAME#v}-image.tar"
          gh release create "$GITHUB_REF_NAME" dist/* --draft --verify-tag --title "Caddis $GITHUB_REF_NAME"
