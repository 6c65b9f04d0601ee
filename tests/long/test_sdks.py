"""PredictionIO's real Java SDK. See "Longer tests" in docs/architecture.md."""

import subprocess

from installing import require
from product import KEY

JAVA = """
import java.util.*;
import io.prediction.*;
class Main {
    public static void main(String[] args) throws Exception {
        var events = new EventClient(args[0], args[1]);
        var id = events.userActionItem("view", "Caf\\u00e9", "c0", new HashMap<>());
        var answer = new EngineClient(args[2]).sendQuery(Map.of("user", "Caf\\u00e9"));
        System.out.println(events.getEvent(id).getEntityId().equals("Caf\\u00e9") + " " + answer);
        System.exit(0);
    }
}
"""
POM = """<project><modelVersion>4.0.0</modelVersion><groupId>t</groupId><artifactId>t</artifactId><version>1</version>
<dependencies><dependency><groupId>io.prediction</groupId>
<artifactId>client</artifactId><version>0.9.5</version></dependency></dependencies></project>"""


def run(folder, *command):
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def test_java(trained, tmp_path):
    (tmp_path / "pom.xml").write_text(POM)
    (tmp_path / "Main.java").write_text(JAVA)
    run(tmp_path, require("mvn"), "-B", "-q", "dependency:copy-dependencies", "-DoutputDirectory=lib")
    server = trained.serve()
    # Java runs a source file only if it has the compiler.
    require("javac")
    said = run(tmp_path, require("java"), "-cp", "lib/*", "Main.java", KEY, server.event_url, server.url)
    assert 'true {"itemScores":[{"item":"c' in said
