# Sourced by the other scripts: installs Rust and Python if they are missing, and builds. The rest is left to installing.py.
# Packages are installed with apt-get. On other systems the scripts name what to install by hand.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/crossrec
export CROSSREC_BIN=${CROSSREC_BIN:-${CARGO_TARGET_DIR:-$root/target}/release}
export PATH=$PATH:$HOME/.cargo/bin

apt_install() {
  if ! command -v apt-get >/dev/null; then
    echo "Please install $* and run this again." >&2
    exit 1
  fi
  local sudo=
  [ "$(id -u)" = 0 ] || sudo=sudo
  $sudo apt-get update -qq
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >/dev/null
}

# need COMMAND PACKAGE...
need() {
  command -v "$1" >/dev/null || apt_install "${@:2}"
}

need_rust() {
  need cc build-essential
  if ! command -v cargo >/dev/null; then
    need curl curl ca-certificates
    echo "Installing Rust with rustup." >&2
    curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path
  fi
}

# Always the whole workspace in one profile: any other choice of features would compile DataFusion again.
build() {
  [ -z "${CROSSREC_SKIP_BUILD:-}" ] || return 0
  need_rust
  (cd "$root" && cargo build --release --workspace --locked)
}

# Sets $python to an interpreter that has scripts/requirements.txt.
need_python() {
  need python3 python3
  local home
  home=$cache/python-$(cksum <"$root/scripts/requirements.txt" | cut -d' ' -f1)
  python=$home/bin/python
  if [ ! -e "$home/ready" ]; then
    python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
    python3 -m venv --clear "$home"
    "$python" -m pip install --quiet --disable-pip-version-check -r "$root/scripts/requirements.txt"
    touch "$home/ready"
  fi
}
