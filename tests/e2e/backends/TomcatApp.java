// Servlets in an embedded Tomcat with its default connector. Usage: java TomcatApp.java PORT

import jakarta.servlet.http.Cookie;
import jakarta.servlet.http.HttpServlet;
import jakarta.servlet.http.HttpServletRequest;
import jakarta.servlet.http.HttpServletResponse;
import java.io.IOException;
import org.apache.catalina.Context;
import org.apache.catalina.startup.Tomcat;

public class TomcatApp {
  interface Handler {
    void handle(HttpServletRequest request, HttpServletResponse response) throws IOException;
  }

  public static void main(String[] arguments) throws Exception {
    Tomcat tomcat = new Tomcat();
    tomcat.setPort(Integer.parseInt(arguments[0]));
    tomcat.getConnector().setProperty("address", "127.0.0.1");
    Context context = tomcat.addContext("", null);
    context.setAllowCasualMultipartParsing(true);

    route(context, "POST", "/login", named("login"));
    route(context, "GET", "/report", named("report"));
    route(context, "PUT", "/items/*", TomcatApp::item);
    route(context, "GET", "/admin/*", named("admin"));
    route(context, "GET POST", "/logins", named("neighbour"));
    route(context, "GET POST", "/login/help", named("neighbour"));
    route(context, "GET", "/login.css", named("neighbour"));
    route(context, "GET", "/echo", TomcatApp::echo);
    route(context, "POST", "/user", TomcatApp::user);

    tomcat.start();
    tomcat.getServer().await();
  }

  static Handler named(String name) {
    return (request, response) -> response.setHeader("X-Handler", name);
  }

  // A servlet mapping has no pattern for a single segment.
  static void item(HttpServletRequest request, HttpServletResponse response) throws IOException {
    String id = request.getPathInfo();
    if (id != null && id.matches("/[^/]+")) {
      named("item").handle(request, response);
    } else {
      response.sendError(404);
    }
  }

  static void echo(HttpServletRequest request, HttpServletResponse response) throws IOException {
    String session = null;
    for (Cookie cookie : request.getCookies() == null ? new Cookie[0] : request.getCookies()) {
      if (session == null && cookie.getName().equals("session_id")) {
        session = cookie.getValue();
      }
    }
    named("echo").handle(request, response);
    response.getWriter().printf(
        "{\"query\": %s, \"header\": %s, \"cookie\": %s}",
        json(request.getParameter("api_key")), json(request.getHeader("X-Api-Key")), json(session));
  }

  static void user(HttpServletRequest request, HttpServletResponse response) throws IOException {
    named("echo").handle(request, response);
    response.getWriter().printf("{\"user\": %s}", json(request.getParameter("user")));
  }

  static String json(String text) {
    if (text == null) {
      return "null";
    }
    StringBuilder quoted = new StringBuilder("\"");
    text.chars().forEach(unit -> quoted.append(String.format("\\u%04x", unit)));
    return quoted + "\"";
  }

  // HttpServlet itself chooses the do-method, so its reading of the method is the one tested.
  static void route(Context context, String methods, String pattern, Handler handler) {
    Handler refuse = (request, response) -> response.sendError(405);
    HttpServlet servlet = new HttpServlet() {
      @Override
      protected void doGet(HttpServletRequest in, HttpServletResponse out) throws IOException {
        (methods.contains("GET") ? handler : refuse).handle(in, out);
      }

      @Override
      protected void doPost(HttpServletRequest in, HttpServletResponse out) throws IOException {
        (methods.contains("POST") ? handler : refuse).handle(in, out);
      }

      @Override
      protected void doPut(HttpServletRequest in, HttpServletResponse out) throws IOException {
        (methods.contains("PUT") ? handler : refuse).handle(in, out);
      }
    };
    Tomcat.addServlet(context, pattern, servlet);
    context.addServletMappingDecoded(pattern, pattern);
  }
}
