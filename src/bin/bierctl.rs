fn main() -> std::process::ExitCode {
    bierd::bierctl()
}
