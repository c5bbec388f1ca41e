fn main() -> std::process::ExitCode {
    bierd::bierd()
}
