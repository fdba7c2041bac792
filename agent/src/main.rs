fn main() -> std::process::ExitCode {
    culvert::cli::main()
}
