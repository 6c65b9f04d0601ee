"""Real Mahout from Maven, as an independent answer and as a peer: the older library, and the trainer on Spark."""

import subprocess
import zipfile
from pathlib import Path

from installing import in_cache, require

SOURCES = Path(__file__).with_name("mahout")
JAVA_PACKAGES = [
    "java.lang",
    "java.lang.invoke",
    "java.net",
    "java.nio",
    "java.util",
    "java.util.concurrent",
    "sun.nio.ch",
]


def _fetch(artifact: str, home: Path) -> None:
    home.mkdir(parents=True, exist_ok=True)
    tags = zip(["groupId", "artifactId", "version", "classifier"], artifact.split(":"), strict=False)
    dependency = "".join(f"<{tag}>{value}</{tag}>" for tag, value in tags)
    (home / "pom.xml").write_text(
        "<project><modelVersion>4.0.0</modelVersion><groupId>crossrec</groupId><artifactId>peer</artifactId>"
        f"<version>1</version><dependencies><dependency>{dependency}</dependency></dependencies></project>"
    )
    copy = ["dependency:copy-dependencies", "-DoutputDirectory=jars"]
    subprocess.run([require("mvn"), "-B", "-q", *copy], cwd=home, check=True)


def _install(name: str, artifact: str, source: str) -> Path:
    """Fetches an artifact with its dependencies, once, and compiles one of our classes against it."""
    home = in_cache(name, lambda home: _fetch(artifact, home))
    options = ["-proc:none", "-nowarn", "-cp", f"{home}/jars/*", "-d", str(home)]
    subprocess.run([require("javac"), *options, SOURCES / source], check=True)
    return home


def _java(home: Path, *options: str) -> list[str]:
    opens = [f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in JAVA_PACKAGES]
    return [str(require("java")), *opens, *options, "-cp", f"{home}:{home}/jars/*"]


def library() -> list[str]:
    """A command to which a class is added: our `Similarities`, or one of Mahout 0.13's jobs."""
    return _java(_install("mahout-mr", "org.apache.mahout:mahout-mr:0.13.0", "Similarities.java"))


def spark_trainer() -> list[str]:
    """The command of `CrossOccurrence`, on Mahout 14.1 and Spark 2.4."""
    home = _install("mahout-spark", "org.apache.mahout:mahout-spark:14.1:scala_2.11", "CrossOccurrence.java")
    # Spark 2.4 refuses classes newer than Java 10's by their version number alone. A copy of its reader with a
    # higher limit comes first on the class path.
    reader = "org/apache/xbean/asm6/ClassReader.class"
    with zipfile.ZipFile(next(home.glob("jars/xbean-asm6-shaded-*.jar"))) as jar:
        (home / reader).parent.mkdir(parents=True, exist_ok=True)
        (home / reader).write_bytes(jar.read(reader).replace(b"\x10\x36\xa4", b"\x10\x7f\xa4", 1))
    return [*_java(home, "-Xmx14g", "-XX:+UseParallelGC"), "CrossOccurrence"]
