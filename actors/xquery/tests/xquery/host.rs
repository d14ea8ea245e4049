//! What an embedding program can give a query, and what it gets back.

use std::cell::RefCell;
use std::ops::ControlFlow;

use worldtree_xquery::name::QName;
use worldtree_xquery::tree::Node;
use worldtree_xquery::{Budget, Error, Host, Inputs, Options, Query, Result, Sequence};

use crate::running::{answer, answer_with, budget, document, over, shown, tuples};

/// Serves any URI but `missing`, and writes down what it is asked.
#[derive(Default)]
struct Diary(RefCell<Vec<String>>);

impl Host for Diary {
    fn document(&self, uri: &str, budget: &Budget) -> Result<Node> {
        self.documents(&[uri.to_owned()], budget).remove(0)
    }

    fn documents(&self, uris: &[String], _: &Budget) -> Vec<Result<Node>> {
        self.0.borrow_mut().push(uris.join("+"));
        let serve = |uri: &String| match uri.as_str() {
            "missing" => Err(Error::new("FODC0002", "no such document")),
            _ => Ok(document(&format!("<d>{uri}</d>"))),
        };
        uris.iter().map(serve).collect()
    }

    fn call(&self, name: &QName, arguments: &[Sequence], _: &Budget) -> Result<Sequence> {
        self.0
            .borrow_mut()
            .push(format!("{name}({})", arguments[0].str()));
        Ok(Sequence::EMPTY)
    }
}

#[test]
fn one_compiled_query_runs_on_many_threads() {
    let query = Query::compile(
        "declare variable $n as xs:integer external; $n * /r",
        &Options::default(),
    )
    .unwrap();
    let shared = document("<r>10</r>");
    std::thread::scope(|threads| {
        for n in 1..=4 {
            let (query, shared) = (&query, shared.clone());
            threads.spawn(move || {
                let inputs = Inputs::over(shared).with_text("n", &n.to_string());
                assert_eq!(shown(query.run(&inputs, &budget())), (n * 10).to_string());
            });
        }
    });
    assert_eq!(
        shown(query.run(&Inputs::over(shared), &budget())),
        "XPDY0002"
    );
}

#[test]
fn a_variable_stays_text() {
    let options = Options {
        variables: vec![QName::plain("v")],
        ..Options::default()
    };
    let inputs = Inputs::default().with_text("v", "'] | //* (: <x>");
    assert_eq!(
        answer_with("<a>{ $v }</a>", &options, &inputs),
        "<a>'] | //* (: &lt;x&gt;</a>"
    );
}

#[test]
fn each_document_is_asked_for_once() {
    let diary = Diary::default();
    let inputs = Inputs {
        host: &diary,
        ..Inputs::default()
    };
    let query = "doc('a') is document('a'), string-join(documents(('b', 'a', 'c', 'b'))), doc-available('missing'), doc-available('missing')";
    assert_eq!(
        answer_with(query, &Options::default(), &inputs),
        "true|bacb|false|false"
    );
    assert_eq!(*diary.0.borrow(), ["a", "b+c", "missing"]);
    assert_eq!(
        answer("doc('file:///etc/hostname')", &Inputs::default()),
        "FODC0002"
    );
    assert_eq!(
        answer(
            "import module 'urn:m' at 'file:///etc/hostname'; 1",
            &Inputs::default()
        ),
        "XQST0059"
    );
}

#[test]
fn a_function_without_a_result_is_called_for_its_effect() {
    let options = Options {
        namespaces: vec![("h".into(), "urn:host".into())],
        functions: vec!["h:refresh(xs:string) as empty-sequence()".into()],
        ..Options::default()
    };
    let diary = Diary::default();
    let inputs = Inputs {
        host: &diary,
        ..Inputs::default()
    };
    assert_eq!(
        answer_with(
            "for $i in 1 to 2 let $_ := h:refresh(<u>x</u>) return $i",
            &options,
            &inputs
        ),
        "1|2"
    );
    assert_eq!(*diary.0.borrow(), ["h:refresh(x)", "h:refresh(x)"]);
    assert_eq!(answer_with("h:refresh(1)", &options, &inputs), "XPTY0004");
}

#[test]
fn an_undeclared_prefix_finds_the_same_in_content() {
    let inputs = over(&tuples(
        r#"<tupleset><tuple><bind:http verb="GET"/></tuple></tupleset>"#,
    ));
    let options = Options {
        undeclared_prefixes: true,
        ..Options::default()
    };
    assert_eq!(
        answer_with(
            "//bind:http/(string(@verb), namespace-uri())",
            &options,
            &inputs
        ),
        "GET|urn:worldtree:prefix:bind"
    );
    assert_eq!(answer("//bind:http", &inputs), "XPST0081");
}

#[test]
fn an_undeclared_prefix_never_misses_a_node_in_silence() {
    let declares = "<w:d xmlns:w='urn:w' xmlns:s='urn:s'><w:op w:id='1'/><s:op/><op/><op xmlns='urn:w'/></w:d>";
    let other = "<d xmlns='urn:w'><op/></d>";
    for (xml, query, expected) in [
        (declares, "count(//w:op)", "XPST0081"),
        (declares, "count(//s:*)", "XPST0081"),
        (declares, "count(//element(w:op))", "XPST0081"),
        (declares, "count(//*[@w:id = 1])", "XPST0081"),
        (
            declares,
            "/* instance of element(w:d), count(//w:none)",
            "true|0",
        ),
        (
            declares,
            "declare namespace w = 'urn:w'; count(//w:op)",
            "2",
        ),
        (declares, "count(//x:op)", "XPST0081"),
        (other, "count(//w:op)", "XPST0081"),
        (other, "count(/*[w:op])", "XPST0081"),
        (other, "declare namespace w = 'urn:w'; count(//w:op)", "1"),
    ] {
        for optimise in [true, false] {
            let options = Options {
                undeclared_prefixes: true,
                optimise,
                ..Options::default()
            };
            let inputs = Inputs::over(document(xml));
            assert_eq!(answer_with(query, &options, &inputs), expected, "{query}");
        }
    }
}

#[test]
fn items_arrive_before_the_query_ends() {
    let query = Query::compile("1 to 1000000000000", &Options::default()).unwrap();
    let mut seen = Vec::new();
    let streamed = query.each(&Inputs::default(), &budget(), |item| {
        seen.push(item);
        if seen.len() < 3 {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    });
    assert_eq!(shown(streamed.map(|()| seen.into())), "1|2|3");
}

#[test]
fn errors_say_where_they_arose() {
    for (text, code, place) in [
        ("1 +\r\n  (2,", "XPST0003", (2, 6)),
        ("'Ö',\n'Ö', $nothing", "XPST0008", (2, 6)),
        (
            "declare function local:f($n) {\n  1 idiv $n };\nlocal:f(0)",
            "FOAR0001",
            (2, 5),
        ),
        ("(1, 2) !\n  upper-case(.)", "XPTY0004", (2, 3)),
    ] {
        let error = Query::compile(text, &Options::default())
            .and_then(|query| query.run(&Inputs::default(), &budget()))
            .unwrap_err();
        assert_eq!(
            (error.code(), error.position()),
            (code, Some(place)),
            "{text}"
        );
    }
}

#[test]
fn a_query_says_whether_runs_can_differ() {
    let volatile = |text| {
        Query::compile(text, &Options::default())
            .unwrap()
            .is_volatile()
    };
    assert!(!volatile("//a[@b = 1]"));
    assert!(volatile(
        "declare function local:f() { currentTime() }; //a[@b < local:f()]"
    ));
    assert!(volatile("//a/@href ! doc#1(.)"));
}
