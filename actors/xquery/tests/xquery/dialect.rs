//! The dialect of the hyper registry paper, with the queries of its Figure 3.4 as printed.

use std::time::{Duration, UNIX_EPOCH};

use worldtree_xquery::{Inputs, Options, Query};

use crate::running::{answer, answer_with, document, over, tuples};

fn service(link: &str, kind: &str, operations: &str) -> String {
    let interface = format!(
        r#"<interface type="http://gridforum.org/interface/{kind}-1.0"><name>{kind}</name>{operations}</interface>"#
    );
    format!(
        r#"<tuple link="{link}" type="service"><content><service>{interface}</service></content></tuple>"#
    )
}

fn catalog(link: &str, allow: &str) -> String {
    let operation = format!(
        r#"<operation><name>XML getPFNs(String LFN)</name><bindhttp verb="GET"/><allow>{allow}</allow></operation>"#
    );
    service(link, "replicaCatalog", &operation)
}

fn grid() -> ([String; 6], Inputs<'static>) {
    let services = [
        catalog("http://open.cern.ch/", "http://cms.cern.ch/everybody"),
        catalog("http://closed.cern.ch/", "http://atlas.cern.ch/everybody"),
        service("http://run.cern.ch/", "executor", ""),
        service("http://run.infn.it:8080/", "executor", ""),
        service("http://disk.infn.it/", "storage", ""),
        service("http://tape.fnal.gov/", "storage", ""),
    ];
    let set = format!(
        r#"<tupleset>{}<tuple link="urn:x" type="replica"/></tupleset>"#,
        services.concat()
    );
    (services, over(&tuples(&set)))
}

#[test]
fn all_services() {
    let (services, inputs) = grid();
    assert_eq!(
        answer(r#"RETURN /tupleset/tuple[@type="service"]"#, &inputs),
        services.join("|")
    );
}

#[test]
fn catalogs_that_cms_may_use() {
    let query = r#"
        LET $repcat := "http://gridforum.org/interface/replicaCatalog-1.0"
        FOR $tuple IN /tupleset/tuple[@type="service"]
        WHERE SOME $op IN $tuple/content/service/interface[@type = $repcat]/operation
          SATISFIES ($op/name="XML getPFNs(String LFN)" AND $op/bindhttp/@verb="GET"
            AND contains($op/allow, "http://cms.cern.ch/everybody"))
        RETURN $tuple"#;
    let (services, inputs) = grid();
    assert_eq!(answer(query, &inputs), services[0]);
}

#[test]
fn the_number_of_catalogs() {
    let query = r#"
        LET $repcat := "http://gridforum.org/interface/replicaCatalog-1.0"
        RETURN count(/tupleset/tuple/content/service[interface/@type=$repcat])"#;
    assert_eq!(answer(query, &grid().1), "2");
}

#[test]
fn pairs_within_one_domain() {
    let query = r#"
        LET $exeType := "http://gridforum.org/interface/executor-1.0"
        LET $stoType := "http://gridforum.org/interface/storage-1.0"
        FOR $executor IN /tupleset/tuple[content/service/interface/@type = $exeType],
          $storage IN /tupleset/tuple[content/service/interface/@type = $stoType AND
          domainName(@link) = domainName($executor/@link)]
        RETURN <pair> {$executor} {$storage} </pair>"#;
    let (services, inputs) = grid();
    assert_eq!(
        answer(query, &inputs),
        format!("<pair>{}{}</pair>", services[3], services[4])
    );
}

#[test]
fn upper_case_names_stay_names() {
    let inputs = Inputs::over(document("<RETURN><AND>1</AND><IN>2</IN></RETURN>"));
    for (query, expected) in [
        ("RETURN /AND/string()", "1"),
        ("RETURN/IN + RETURN/AND", "3"),
        ("for $FOR in RETURN return $FOR/(AND and IN)", "true"),
        ("FOR $x IN RETURN/IN RETURN string($x)", "2"),
        ("RETURN count(//IN)", "1"),
        ("RETURN (1, 2)", "1|2"),
    ] {
        assert_eq!(answer(query, &inputs), expected, "{query}");
    }
}

#[test]
fn an_error_is_that_of_the_reading_that_went_furthest() {
    let error = |text| Query::compile(text, &Options::default()).unwrap_err();
    assert_eq!(error("FOR $a IN 1\nRETURN $a +").position(), Some((2, 12)));
    assert_eq!(error("FOR $a IN 1 RETURN $b").code(), "XPST0008");
}

#[test]
fn the_dialect_can_be_turned_off() {
    let strict = Options {
        dialect: false,
        ..Options::default()
    };
    assert_eq!(
        answer_with("LET $a := 1 RETURN $a", &strict, &Inputs::default()),
        "XPST0003"
    );
    assert_eq!(
        answer_with("currentTime()", &strict, &Inputs::default()),
        "XPST0017"
    );
}

#[test]
fn domain_names_and_the_time() {
    let inputs = Inputs {
        now: UNIX_EPOCH + Duration::from_millis(1_500_900),
        ..Inputs::default()
    };
    assert_eq!(answer("currentTime()", &inputs), "1500");
    for (url, domain) in [
        ("http://a.b.example.org/x.y", "b.example.org"),
        ("HTTPS://me:pw@Host.CERN.ch.:8443?q=a.b", "cern.ch"),
        ("http://localhost/", ""),
        ("http://192.0.2.7:80/", "192.0.2.7"),
        ("http://[2001:db8::1]:80/", "[2001:db8::1]"),
        ("urn:uuid:f81d.4fae", ""),
    ] {
        assert_eq!(
            answer(&format!("domainName('{url}')"), &inputs),
            domain,
            "{url}"
        );
    }
}
