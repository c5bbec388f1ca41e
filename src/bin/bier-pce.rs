fn main() -> std::process::ExitCode {
    bierd::bier_pce()
}
