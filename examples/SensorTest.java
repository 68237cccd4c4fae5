// Run: caddis test -- java examples/SensorTest.java
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;

public class SensorTest {
    static final HttpClient HTTP = HttpClient.newHttpClient();

    static void post(String route, String json) throws Exception {
        var url = URI.create(System.getenv("CADDIS_ADMIN_URL") + "/api/v1/" + route);
        var request = HttpRequest.newBuilder(url).POST(HttpRequest.BodyPublishers.ofString(json));
        var response = HTTP.send(request.build(), HttpResponse.BodyHandlers.ofString());
        // After a failed wait, the body says what did happen.
        if (response.statusCode() >= 300) throw new AssertionError(response.body());
    }

    public static void main(String[] arguments) throws Exception {
        post("test/reset", "{}");
        // It stands for the code under test, which finds the broker in MQTT_URL.
        new ProcessBuilder("caddis", "pub", "sensor/state", "21.5").inheritIO().start();

        post("test/wait", """
            {"for": "message", "topic": "sensor/+", "payload": "21.5"}""");
        post("test/wait", """
            {"for": "message", "topic": "alarms/#", "absent": true}""");
        System.out.println("passed");
    }
}
