"""Times queries in Saxon-HE for compare.py, on a document that is parsed once."""

import sys
import time

import saxonche  # type: ignore


def main() -> None:
    with saxonche.PySaxonProcessor(license=False) as saxon:
        xquery = saxon.new_xquery_processor()
        xquery.set_context(xdm_item=saxon.parse_xml(xml_file_name=sys.argv[1]))
        xquery.set_property("!omit-xml-declaration", "yes")
        for query in sys.stdin:
            start = time.perf_counter()
            result = xquery.run_query_to_string(query_text=query) or ""
            print(time.perf_counter() - start, result.replace("\n", ""), flush=True)


if __name__ == "__main__":
    main()
