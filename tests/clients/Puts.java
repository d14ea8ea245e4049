import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;

/** Sends 300 PUTs to each URL with Java's own client, which offers `Upgrade: h2c` on every one. */
public final class Puts {
  private Puts() {}

  public static void main(String[] urls) throws Exception {
    var client = HttpClient.newBuilder().proxy(HttpClient.Builder.NO_PROXY).build();
    var body = HttpRequest.BodyPublishers.ofString("{\"domain\": \"paris\", \"address\": \"10.0.0.1:80\"}");
    for (var url : urls) {
      var request = HttpRequest.newBuilder(URI.create(url)).PUT(body).build();
      for (var count = 0; count < 300; count++) {
        var response = client.send(request, HttpResponse.BodyHandlers.ofString());
        if (response.statusCode() != 200) {
          throw new IllegalStateException(response + ": " + response.body());
        }
      }
    }
    System.out.println("ok");
  }
}
