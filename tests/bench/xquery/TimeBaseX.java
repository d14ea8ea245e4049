import java.io.BufferedReader;
import java.io.InputStreamReader;
import org.basex.core.Context;
import org.basex.core.cmd.CreateDB;
import org.basex.core.cmd.Set;
import org.basex.core.cmd.XQuery;

/** Times queries in BaseX for compare.py, on a database in memory; --index adds its attribute index. */
public final class TimeBaseX {
  public static void main(String[] args) throws Exception {
    Context context = new Context(false);
    new Set("mainmem", true).execute(context);
    new Set("attrindex", args[0].equals("--index")).execute(context);
    new Set("serializer", "indent=no").execute(context);
    new CreateDB("tuples", args[args.length - 1]).execute(context);
    BufferedReader queries = new BufferedReader(new InputStreamReader(System.in));
    for (String query; (query = queries.readLine()) != null; ) {
      long start = System.nanoTime();
      String result = new XQuery(query).execute(context);
      System.out.println((System.nanoTime() - start) / 1e9 + " " + result.replace("\n", ""));
    }
  }
}
