//! The example queries of section 2 of Hoschek's paper, and its Figures 3.3 and 3.4.
//!
//! The answers were worked out from `GRID`. Geneva comes first, then Rome, then Chicago.

use super::provider::Provider;
use super::{publish, query, spread_world, start, tupleset};
use crate::process::{Api, Cluster};

/// Leaf, host name, interface, owner, who may call it, and what its operation answers.
const GRID: [[&str; 6]; 12] = [
    [
        "geneva",
        "ex1.cern.ch",
        "executor",
        "cms",
        "everybody",
        "<load>0.3</load>",
    ],
    [
        "geneva",
        "ex2.cern.ch",
        "executor",
        "atlas",
        "everybody",
        "<load>0.95</load>",
    ],
    [
        "geneva",
        "rc1.cern.ch",
        "replicaCatalog",
        "cms",
        "everybody",
        "<pfns><pfn>ftp://a/1</pfn><pfn>gsiftp://a/1</pfn></pfns>",
    ],
    [
        "geneva",
        "rc2.cern.ch",
        "replicaCatalog",
        "cms",
        "admins",
        "<pfns><pfn>ftp://b/1</pfn></pfns>",
    ],
    [
        "geneva",
        "sched.cern.ch",
        "scheduler",
        "cms",
        "everybody",
        "",
    ],
    ["geneva", "st1.cern.ch", "storage", "cms", "everybody", ""],
    [
        "rome",
        "ex3.infn.it",
        "executor",
        "cms",
        "everybody",
        "<load>0.1</load>",
    ],
    [
        "rome",
        "rc3.infn.it",
        "replicaCatalog",
        "atlas",
        "everybody",
        "<pfns><pfn>ftp://c/1</pfn></pfns>",
    ],
    ["rome", "st2.infn.it", "storage", "cms", "everybody", ""],
    [
        "chicago",
        "ex4.anl.gov",
        "executor",
        "cms",
        "everybody",
        "<load>0.7</load>",
    ],
    [
        "chicago",
        "rc4.anl.gov",
        "replicaCatalog",
        "cms",
        "everybody",
        "<pfns><pfn>http://d/1</pfn><pfn>ftp://d/1</pfn></pfns>",
    ],
    [
        "chicago",
        "rc5.fnal.gov",
        "replicaCatalog",
        "alice",
        "admins",
        "<pfns/>",
    ],
];

async fn publish_grid(api: &Api, provider: &Provider) {
    for [leaf, host, interface, owner, allow, answer] in GRID {
        let (operation, arguments) = match interface {
            "replicaCatalog" => ("XML getPFNs(String LFN)", "?lfn=higgs"),
            "executor" => ("XML cpuLoad()", ""),
            _ => ("XML describe()", ""),
        };
        provider.serve(&format!("/{host}{arguments}"), answer);
        // The scheduler alone has an interface on a second host.
        let second = if interface == "scheduler" {
            "<interface type='monitor'><operation><bindhttp URL='http://other.example/'/></operation></interface>"
        } else {
            ""
        };
        let tuple = format!(
            "<tuple link='http://{host}/' type='service'><content><service>\
               <interface type='http://gridforum.org/interface/{interface}-1.0'><operation>\
                 <name>{operation}</name><allow>http://{owner}.cern.ch/{allow}</allow><bindhttp verb='GET' URL='{}'/>\
               </operation></interface>{second}</service></content>\
             <metadata><owner name='{owner}' email='{owner}@example.org'/></metadata></tuple>",
            provider.url(&format!("/{host}")),
        );
        publish(api, leaf, tuple).await;
    }
    publish(api, "rome", "<tuple link='urn:lfn:higgs' type='replica'/>").await;
    provider.serve(
        "/bandwidth?from=st1.cern.ch&to=dummy.cern.ch",
        "<mbits>90</mbits>",
    );
    provider.serve(
        "/bandwidth?from=st2.infn.it&to=dummy.cern.ch",
        "<mbits>400</mbits>",
    );
}

const PROLOG: &str = r#"
declare variable $catalog := "http://gridforum.org/interface/replicaCatalog-1.0";
declare variable $executor := "http://gridforum.org/interface/executor-1.0";
declare variable $storage := "http://gridforum.org/interface/storage-1.0";
declare variable $scheduler := "http://gridforum.org/interface/scheduler-1.0";
declare variable $domains := ("cern.ch", "infn.it", "anl.gov");
declare function local:host($url) { tokenize($url, "/")[3] };
declare function local:name($tuple) { substring-before(local:host($tuple/@link), ".") };
"#;

/// Name, query, and the lines of its answer with `|` between them.
const EXAMPLES: [(&str, &str, &str); 13] = [
    (
        "QS1",
        r#"for $t in /tupleset/tuple[@type = "service"] return local:name($t)"#,
        "ex1|ex2|rc1|rc2|sched|st1|ex3|rc3|st2|ex4|rc4|rc5",
    ),
    (
        "QS2",
        r#"for $t in /tupleset/tuple
           where $t/content/service/interface[@type = $catalog]/operation
             [name = "XML getPFNs(String LFN)" and bindhttp/@verb = "GET" and allow = "http://cms.cern.ch/everybody"]
           return local:name($t)"#,
        "rc1|rc4",
    ),
    (
        "QS4",
        r#"for $t in /tupleset/tuple[@type = "service"]
           where count(distinct-values($t/content/service/interface//@URL ! local:host(.))) = 1
           return local:name($t)"#,
        "ex1|ex2|rc1|rc2|st1|ex3|rc3|st2|ex4|rc4|rc5",
    ),
    (
        "QS5",
        r#"/tupleset/tuple[@type = "service"]/string(@link)"#,
        "http://ex1.cern.ch/|http://ex2.cern.ch/|http://rc1.cern.ch/|http://rc2.cern.ch/|http://sched.cern.ch/|http://st1.cern.ch/|\
         http://ex3.infn.it/|http://rc3.infn.it/|http://st2.infn.it/|http://ex4.anl.gov/|http://rc4.anl.gov/|http://rc5.fnal.gov/",
    ),
    (
        "QS6",
        r#"for $t in /tupleset/tuple[metadata/owner/@name = "cms"]
           for $url in $t/content/service/interface[@type = $catalog]/operation/bindhttp/@URL
           return doc($url || "?lfn=higgs")//pfn[starts-with(., "ftp://")]/string()"#,
        "ftp://a/1|ftp://b/1|ftp://d/1",
    ),
    (
        "QS7",
        r#"for $t in /tupleset/tuple[domainName(@link) = "cern.ch"]
           for $url in $t/content/service/interface[@type = $executor]/operation/bindhttp/@URL
           let $load := number(document($url))
           where $load < 0.5
           return <executor link="{$t/@link}" load="{$load}"/>"#,
        r#"<executor link="http://ex1.cern.ch/" load="0.3"/>"#,
    ),
    (
        "QM1",
        r#"(for $t in /tupleset/tuple[metadata/owner/@name = "cms" and content/service/interface/@type = $storage]
            order by number(doc("PROVIDER/bandwidth?from=" || local:host($t/@link) || "&amp;to=dummy.cern.ch")) descending
            return local:name($t))[1]"#,
        "st2",
    ),
    (
        "QM2",
        "count(/tupleset/tuple[content/service/interface/@type = $catalog])",
        "5",
    ),
    (
        "QM3",
        r#"let $services := /tupleset/tuple[metadata/owner/@name = "cms" and content/service/interface/@type = $executor]
           let $loads := documents($services//bindhttp/@URL) ! number(.)
           for $load in (min($loads), max($loads))
           return local:name($services[index-of($loads, $load)[1]]) || " " || $load"#,
        "ex3 0.1|ex4 0.7",
    ),
    (
        "QM4",
        r#"for $t in /tupleset/tuple[domainName(@link) = $domains]
           for $interface in $t/content/service/interface[@type = ($catalog, $scheduler)]
           group by $owner := $t/metadata/owner/@name, $domain := domainName($t/@link), $type := tokenize($interface/@type, "[/-]")[5]
           order by $owner, $domain, $type
           return string-join(($owner, $domain, $type, count($t)), " ")"#,
        "atlas infn.it replicaCatalog 1|cms anl.gov replicaCatalog 1|cms cern.ch replicaCatalog 2|cms cern.ch scheduler 1",
    ),
    (
        "QC1",
        r#"for $e in /tupleset/tuple[content/service/interface/@type = $executor],
               $s in /tupleset/tuple[content/service/interface/@type = $storage]
           where domainName($e/@link) = domainName($s/@link)
           return local:name($e) || "+" || local:name($s)"#,
        "ex1+st1|ex2+st1|ex3+st2",
    ),
    (
        "QC2",
        r#"for $t in /tupleset/tuple[metadata/owner/@name = "cms" and content/service/interface/@type = $catalog]
           group by $domain := domainName($t/@link)
           where count($t) > 1
           return $domain"#,
        "cern.ch",
    ),
    (
        "QC3",
        r#"(for $t in /tupleset/tuple[content/service/interface/@type = $catalog and domainName(@link) = $domains]
            group by $email := $t/metadata/owner/@email
            order by count($t) descending
            return $email || " " || count($t))[position() <= 10]"#,
        "cms@example.org 3|atlas@example.org 1",
    ),
];

/// Figure 3.4, and the links in each answer or else its text.
const FIGURE_3_4: [(&str, &str); 4] = [
    (
        r#"RETURN /tupleset/tuple[@type="service"]"#,
        "ex1|ex2|rc1|rc2|sched|st1|ex3|rc3|st2|ex4|rc4|rc5",
    ),
    (
        r#"LET $repcat := "http://gridforum.org/interface/replicaCatalog-1.0"
FOR $tuple IN /tupleset/tuple[@type="service"]
WHERE SOME $op IN $tuple/content/service/interface[@type = $repcat]/operation
  SATISFIES ($op/name="XML getPFNs(String LFN)" AND $op/bindhttp/@verb="GET"
    AND contains($op/allow, "http://cms.cern.ch/everybody"))
RETURN $tuple"#,
        "rc1|rc4",
    ),
    (
        r#"LET $repcat := "http://gridforum.org/interface/replicaCatalog-1.0"
RETURN count(/tupleset/tuple/content/service[interface/@type=$repcat])"#,
        "5",
    ),
    (
        r#"LET $exeType := "http://gridforum.org/interface/executor-1.0"
LET $stoType := "http://gridforum.org/interface/storage-1.0"
FOR $executor IN /tupleset/tuple[content/service/interface/@type = $exeType],
  $storage IN /tupleset/tuple[content/service/interface/@type = $stoType AND
  domainName(@link) = domainName($executor/@link)]
RETURN <pair> {$executor} {$storage} </pair>"#,
        "ex1+st1|ex2+st1|ex3+st2",
    ),
];

async fn check_answers(api: &Api, provider: &Provider) {
    for (name, text, expected) in EXAMPLES {
        let text = format!("{PROLOG}{}", text.replace("PROVIDER", &provider.url("")));
        assert_eq!(query(api, &text).await.join("|"), expected, "{name}");
    }
    for (text, expected) in FIGURE_3_4 {
        let names = |line: &String| {
            let names: Vec<_> = line
                .split("link=\"http://")
                .skip(1)
                .filter_map(|rest| rest.split('.').next())
                .collect();
            if names.is_empty() {
                line.clone()
            } else {
                names.join("+")
            }
        };
        assert_eq!(
            query(api, text)
                .await
                .iter()
                .map(names)
                .collect::<Vec<_>>()
                .join("|"),
            expected,
            "{text}"
        );
    }
}

#[tokio::test]
async fn every_example_query_on_one_host() {
    let provider = Provider::start();
    let (_cluster, api) = start(&provider.allowed()).await;
    publish_grid(&api, &provider).await;
    check_answers(&api, &provider).await;
}

#[tokio::test]
async fn every_example_query_on_three_hosts() {
    let provider = Provider::start();
    let cluster = Cluster::start(&spread_world(&provider.allowed()), &["a", "b", "c"]).await;
    publish_grid(&cluster.api("b"), &provider).await;
    for host in ["a", "c"] {
        check_answers(&cluster.api(host), &provider).await;
    }
}

/// Figure 3.3, with every timestamp but a zero moved by `shift`.
fn figure_3_3(shift: u64) -> String {
    let at = |seconds: u64| seconds + shift;
    let late = format!(
        r#"TC="{}" TS1="{}" TS2="{}" TS3="{}""#,
        at(65),
        at(60),
        at(70),
        at(80)
    );
    tupleset([
        format!(
            r#"<tuple link="http://registry.cern.ch/getDescription" type="service" ctx="parent"
    TS1="{}" TC="{}" TS2="{}" TS3="{}">
    <content>
      <service>
        <interface type="http://cern.ch/Presenter-1.0">
          <operation>
            <name>XML getServiceDescription()</name>
            <bind:http verb="GET" URL="https://registry.cern.ch/getDesc"/>
          </operation>
        </interface>
        <interface type = "http://cern.ch/XQuery-1.0">
          <operation>
            <name> XML query(XQuery query)</name>
            <bind:beep URL="beep://registry.cern.ch:9000"/>
          </operation>
        </interface>
      </service>
    </content>
    <metadata> <owner name="http://cms.cern.ch"/> </metadata>
  </tuple>"#,
            at(10),
            at(15),
            at(20),
            at(30)
        ),
        format!(
            r#"<tuple link="http://repcat.cern.ch/getDesc?id=4711" type="service" ctx="child"
    TS1="{}" TC="0" TS2="{}" TS3="{}">
  </tuple>"#,
            at(30),
            at(40),
            at(50)
        ),
        format!(
            r#"<tuple link="urn:uuid:f81d4fae-11d0-a765-00a0c91e6bf6"
    type="replica" {late}>
    <content>
      <replicaSet LFN="urn:/iana/dns/ch/cern/cms/higgs" size="1000000" type="MySQL">
        <PFN URL="ftp://storage.cern.ch/file123" readCount="17"/>
        <PFN URL="ftp://se01.infn.it/file456" readCount="1"/>
      </replicaSet>
    </content>
  </tuple>
  <tuple link="http://hosts.cern.ch" type="hosts" {late}>
    <content>
      <hosts>
        <host name="fred1.cern.ch" os="rh7.2" arch="i386" mem="512M" MHz="1000"/>
        <host name="fred2.cern.ch" os="sol2.7" arch="sparc" mem="8192M" MHz="400"/>
      </hosts>
    </content>
  </tuple>"#
        ),
    ])
}

#[test]
fn figure_3_3_publishes_as_printed_and_expires_as_its_stamps_say() {
    use worldtree::testing::{self, Tree};
    testing::run(async {
        let tree = Tree::spawn(&super::simulated(&super::world("")))
            .await
            .unwrap();
        let client = tree.client();
        let now = super::items(&client, "xs:integer(currentTime())").await[0]
            .parse()
            .unwrap();
        assert_eq!(client.publish(figure_3_3(now), "geneva").await, Ok(4));
        assert_eq!(
            super::items(&client, "//bind:beep/string(@URL)").await,
            ["beep://registry.cern.ch:9000"]
        );
        let states =
            "string-join(/tupleset/tuple ! (@type || (if (content) then '+' else '-')), ' ')";
        let mut elapsed = 0;
        for (seconds, expected) in [
            (1, "hosts+ service+ service- replica+"),
            (21, "hosts+ service- service- replica+"),
            (31, "hosts+ service- replica+"),
            (71, "hosts- replica-"),
            (81, ""),
        ] {
            tree.advance(std::time::Duration::from_secs(
                seconds - std::mem::replace(&mut elapsed, seconds),
            ))
            .await;
            assert_eq!(
                super::items(&client, states).await,
                [expected],
                "after {seconds} s"
            );
        }
    });
}
