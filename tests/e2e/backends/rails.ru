# Rails' router, behind the method override of Rails' default middleware.
require "action_controller"
require "action_dispatch"
require "json"

named = ->(name) { ->(_) { [200, { "X-Handler" => name }, []] } }
echo = lambda do |env|
  request = ActionDispatch::Request.new(env)
  keys = {
    query: request.query_parameters["api_key"],
    header: request.headers["X-Api-Key"],
    cookie: request.cookies["session_id"]
  }
  [200, { "X-Handler" => "echo" }, [JSON.generate(keys)]]
end
user = lambda do |env|
  [200, { "X-Handler" => "echo" }, [JSON.generate(user: ActionDispatch::Request.new(env).params["user"])]]
end

routes = ActionDispatch::Routing::RouteSet.new
routes.draw do
  post "/login", to: named["login"]
  get "/report", to: named["report"]
  put "/items/:id", to: named["item"]
  scope "/admin" do
    get "/", to: named["admin"]
    get "/users", to: named["admin"]
    get "/*rest", to: named["admin"]
  end
  match "/logins", to: named["neighbour"], via: :all
  match "/login/help", to: named["neighbour"], via: :all
  get "/login.css", to: named["neighbour"]
  get "/echo", to: echo
  post "/user", to: user
end

use Rack::MethodOverride
run routes
